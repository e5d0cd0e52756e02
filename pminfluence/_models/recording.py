"""What a user's likelihood says about censoring and weights."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import DiracDeltaRV

from pminfluence._core.types import Array, Tensor
from pminfluence._data.censoring import Kind
from pminfluence._fitting.recording import Recording
from pminfluence._graphs.op_types import is_made_by
from pminfluence._models.response import CUSTOM_LAWS, custom_logp
from pminfluence.distributions._censored import ResponseRV


def recording_of(
    response: Tensor, y: Array, evaluate: Callable[[list[Tensor]], list[Array]]
) -> Recording | None:
    """`y` has a value for each case. None for a log-density that the user wrote."""
    node = response.owner
    kinds, widths, weights = np.zeros(y.shape), np.zeros(y.shape), np.ones(y.shape)
    if isinstance(node.op, CensoredRV):
        lower, upper = evaluate(node.inputs[1:3])
        kinds = np.select([y <= lower, y >= upper], [Kind.LEFT, Kind.RIGHT], Kind.NONE)
        node = node.inputs[0].owner
    if isinstance(node.op, ResponseRV):
        kinds, widths, weights = evaluate(node.inputs[-5:-2])
    elif (given := _bambi_weights(node.op)) is not None:
        weights = given
    elif isinstance(node.op, CUSTOM_LAWS):
        return None
    elif y.dtype.kind == "f" and any(is_made_by(x, DiracDeltaRV) for x in node.inputs):
        # A hurdle gives 0 a probability, as a limit at 0 does.
        kinds = np.where(y == 0, Kind.LEFT, kinds)
    parts = [np.broadcast_to(values, y.shape).ravel() for values in (kinds, widths, weights)]
    return Recording(parts[0], parts[1], parts[2], is_discrete=y.dtype.kind != "f")


def _bambi_weights(op: Any) -> Any:
    """Bambi's weighted(y, w) is a CustomDist whose log-density has the weights bound to it."""
    logp = custom_logp(op) if isinstance(op, CUSTOM_LAWS) else None
    is_bambis = isinstance(logp, partial) and logp.func.__module__.startswith("bambi.")
    return logp.keywords.get("weights") if logp and is_bambis else None
