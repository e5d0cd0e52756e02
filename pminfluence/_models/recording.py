"""What a user's likelihood says about censoring and weights."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pminfluence._core.types import Array, Tensor
from pminfluence._data.censoring import Kind
from pminfluence._fitting.recording import Recording
from pminfluence._models.response import custom_logp
from pminfluence.distributions._censored import ResponseRV


def recording_of(
    response: Tensor, y: Array, evaluate: Callable[[list[Tensor]], list[Array]]
) -> Recording | None:
    """`y` has a value for each case. None for a log-density that the user wrote."""
    node = response.owner
    kinds, widths, weights = np.zeros(y.shape), np.zeros(y.shape), np.ones(y.shape)
    if type(node.op).__name__ == "CensoredRV":
        lower, upper = evaluate(node.inputs[1:3])
        kinds = np.select([y <= lower, y >= upper], [Kind.LEFT, Kind.RIGHT], Kind.NONE)
        node = node.inputs[0].owner
    name = type(node.op).__name__
    if isinstance(node.op, ResponseRV):
        kinds, widths, weights = evaluate(node.inputs[-5:-2])
    elif name.startswith("Weighted") and "weights" in (bound := _bound_to_logp(node.op)):
        # Bambi's weighted(y, w).
        weights = bound["weights"]
    elif any("Custom" in kind.__name__ for kind in type(node.op).__mro__):
        return None
    elif y.dtype.kind == "f" and any(
        "Dirac" in type(x.owner.op).__name__ for x in node.inputs if x.owner
    ):
        # A hurdle gives 0 a probability, as a limit at 0 does.
        kinds = np.where(y == 0, Kind.LEFT, kinds)
    parts = [np.broadcast_to(own, y.shape).ravel() for own in (kinds, widths, weights)]
    return Recording(parts[0], parts[1], parts[2], is_discrete=y.dtype.kind != "f")


def _bound_to_logp(op: Any) -> dict[str, Any]:
    return getattr(custom_logp(op), "keywords", {})
