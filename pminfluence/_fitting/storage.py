"""How a Fit is pickled: as the call that made it, and not as the library's inner objects.

Stored pickles name `restore` in this module, so it must stay here and read every earlier version.
"""

import importlib
import io
import pickle
import platform
import sys
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.truncated import TruncatedRV

import pminfluence
from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Code, Note, quietly, warn, warned
from pminfluence._core.wording import first_line, printable
from pminfluence._data.frames import FIRST
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.compiling import compiled

# A prior as a name and numbers, which any version of PyMC can read.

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


# How a Fit is pickled: as the call that made it, and not as the library's inner objects.

FORMAT_VERSION = 2
_MAY_HOLD_CODE = ("scope", "priors", "model", "start")
_BUILDERS = {"fit": "pminfluence._regression.fit", "fit_model": "pminfluence._models.fit"}
"""By name, because a pickle may be the first thing that an interpreter loads."""
_MOVED = {"pminfluence._fitting.pymc_model": "pminfluence._regression.pymc_model"}
"""Modules that a stored model may name, and where their classes are today."""


@dataclass(frozen=True, eq=False)
class Recipe:
    function: str
    """``fit`` or ``fit_model``."""
    arguments: dict[str, Any]
    removals: tuple[list[int], ...] = ()
    """The positions that each later call of `without` removed."""

    def without(self, positions: Array) -> "Recipe":
        return replace(self, removals=(*self.removals, positions.tolist()))

    def reduce(self, params: pd.Series, se: pd.Series) -> tuple[Any, ...]:
        data = dict(self.arguments)
        priors = {name: as_plain(prior) for name, prior in data.get("priors", {}).items()}
        if "priors" in data:
            data["priors"] = {
                name: prior for name, prior in data["priors"].items() if not priors[name]
            }
        code = {name: data.pop(name) for name in _MAY_HOLD_CODE if name in data}
        state = {
            "function": self.function,
            "data": cloudpickle.dumps(data),
            "priors": {name: plain for name, plain in priors.items() if plain},
            # cloudpickle, because a formula or a model may hold the user's own functions.
            "code": cloudpickle.dumps(code),
            "python": _python(),
            "pymc": pm.__version__,
            "removals": self.removals,
            "names": params.index.tolist(),
            "params": params.tolist(),
            "se": se.tolist(),
        }
        return restore, (FORMAT_VERSION, state)


def _python() -> str:
    return f"{platform.python_implementation()} {sys.version_info.major}.{sys.version_info.minor}"


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(_MOVED.get(module, module), name)


def restore(version: int, state: dict[str, Any]) -> Any:
    if version > FORMAT_VERSION:
        raise InputError(
            f"This fit was stored in format {version}, and this release reads formats up to "
            f"{FORMAT_VERSION}. Upgrade pminfluence."
        )
    build = importlib.import_module(_BUILDERS[state["function"]]).from_arguments
    arguments = _arguments(version, state)
    with quietly() as caveats:
        fit = build(**arguments)
        for positions in state["removals"]:
            fit = fit.without(np.array(positions, dtype=int))
    warned(note for note in caveats if note.code is Code.OLDER_RULES)
    stored = np.array(state["params"])
    if (np.abs(fit.params - stored) > 1e-4 * fit.se + 1e-6 * np.abs(stored)).any():
        warn(
            Note(
                "This release reaches other estimates than the stored fit had, which were "
                f"{dict(zip(fit.params.index, state['params']))}. Compare the two before you use "
                "it."
            )
        )
    return pminfluence.Fit(fit)


def _arguments(version: int, state: dict[str, Any]) -> dict[str, Any]:
    if version == 1:
        rules = {"rules": FIRST} if state["function"] == "fit" else {}
        return _load(state["arguments"], state) | rules
    # Checked first: another Python's bytecode can crash this one, which no handler can catch.
    if b"_make_function" in state["code"] and state["python"] != _python():
        raise _unopened(f"It holds code for {state['python']}, and this is {_python()}", state)
    if (
        b"pytensor." in state["code"]
        and state["pymc"].split(".")[0] != pm.__version__.split(".")[0]
    ):
        cause = f"It holds a graph of PyMC {state['pymc']}, and this is PyMC {pm.__version__}"
        raise _unopened(cause, state)
    arguments = _load(state["data"], state) | _load(state["code"], state)
    for name, plain in state["priors"].items():
        arguments["priors"][name] = from_plain(plain)
    return arguments


def _load(content: bytes, state: dict[str, Any]) -> dict[str, Any]:
    try:
        return _Unpickler(io.BytesIO(content)).load()
    except MemoryError:
        raise
    except Exception as error:
        # Loading imports and runs whatever the user's objects name.
        cause = f"Its data or code don't load here ({first_line(error)})"
        raise _unopened(cause, state) from error


def _unopened(cause: str, state: dict[str, Any]) -> InputError:
    estimates = [f"{value:.10g}" for value in state["params"]]
    if "names" in state:
        rows = zip(state["names"], estimates, state["se"])
        estimates = [f"{printable(name)} = {value} (se {se:.4g})" for name, value, se in rows]
    return InputError(
        f"This stored fit can't be opened. {cause}. Open it with the versions that stored it, or "
        f"fit the model again. Its estimates were: {', '.join(estimates)}."
    )
