"""How a Fit is pickled: as the call that made it, and not as the library's inner objects.

Stored pickles name `restore` in this module, so it must stay here and read every earlier version.
"""

import importlib
import io
import pickle
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

import pminfluence
from pminfluence._errors import InputError, quietly, warn
from pminfluence._types import Array

FORMAT_VERSION = 1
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

    def reduce(self, params: pd.Series) -> tuple[Any, ...]:
        state = {
            "function": self.function,
            # cloudpickle, because a formula or a model may hold the user's own functions.
            "arguments": cloudpickle.dumps(self.arguments),
            "removals": self.removals,
            "params": params.tolist(),
        }
        return restore, (FORMAT_VERSION, state)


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
    with quietly():
        fit = build(**_Unpickler(io.BytesIO(state["arguments"])).load())
        for positions in state["removals"]:
            fit = fit.without(np.array(positions, dtype=int))
    stored = np.array(state["params"])
    if (np.abs(fit.params - stored) > 1e-4 * fit.se + 1e-6 * np.abs(stored)).any():
        warn(
            "This release reaches other estimates than the stored fit had, which were "
            f"{dict(zip(fit.params.index, state['params']))}. Compare the two before you use it."
        )
    return pminfluence.Fit(fit)
