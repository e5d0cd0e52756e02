"""A prior as a name and numbers, which any version of PyMC can read."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.truncated import TruncatedRV

from pminfluence._core.types import Tensor
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.compiling import compiled

_KEYWORDS = {
    **dict.fromkeys(["Normal", "LogNormal", "Moyal"], ("mu", "sigma")),
    **dict.fromkeys(["Cauchy", "Beta", "InverseGamma", "Weibull"], ("alpha", "beta")),
    **dict.fromkeys(["Flat", "HalfFlat"], ()),
    "HalfNormal": ("sigma",),
    "HalfCauchy": ("beta",),
    "StudentT": ("nu", "mu", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "Gamma": ("alpha", "1/beta"),
    "Exponential": ("1/lam",),
    "Uniform": ("lower", "upper"),
    "Laplace": ("mu", "b"),
    "Logistic": ("mu", "s"),
    "Gumbel": ("mu", "beta"),
    "Pareto": ("alpha", "m"),
    "Triangular": ("lower", "c", "upper"),
    "SkewNormal": ("mu", "sigma", "alpha"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
}
"""What a distribution's last parameters in its graph are called."""


def _numbers(tensors: list[Tensor]) -> list[float]:
    with BUILD_LOCK:
        return [float(value) for value in compiled([], tensors)()] if tensors else []


def as_plain(prior: Tensor) -> dict[str, Any] | None:
    """None for a distribution that only its graph describes."""
    node = prior.owner
    if isinstance(node.op, TruncatedRV):
        base = as_plain(node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output())
        lower, upper = _numbers(node.inputs[-2:])
        return base and base | {"truncated": {"lower": lower, "upper": upper}}
    for name, keys in _KEYWORDS.items():
        if type(node.op) is not getattr(getattr(pm, name), "rv_type", None):
            continue
        values = _numbers(list(node.op.dist_params(node)))
        keywords = {
            key.removeprefix("1/"): 1 / value if key.startswith("1/") else value
            for key, value in zip(keys[::-1], values[::-1])
        }
        plain = {"distribution": name, "keywords": keywords}
        again = from_plain(plain).owner
        same = np.allclose(_numbers(list(again.op.dist_params(again))), values, 1e-7, 0)
        return plain if same else None
    return None


def from_plain(plain: dict[str, Any]) -> Tensor:
    prior = getattr(pm, plain["distribution"]).dist(**plain["keywords"])
    if "truncated" not in plain:
        return prior
    limits = {side: end if np.isfinite(end) else None for side, end in plain["truncated"].items()}
    return pm.Truncated.dist(prior, **limits)
