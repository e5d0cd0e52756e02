"""A model at its maximum: all that the mode's diagnostics ask of every kind."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.observed import ObservedModel
from pminfluence._fitting.storage import Recipe

CRITERIA = ("aic", "bic", "caic", "hqic")


class Fitted(ObservedModel):
    """What only some kinds can do is in `fit_abilities.py`."""

    recipe: Recipe | None = None
    """The call that made it, as which it is pickled."""

    def __init__(
        self,
        estimate: Estimate,
        method: str = "ml",
        n_iterations: int = 0,
        dropped: Sequence[Any] = (),
        caveats: Sequence[Note] = (),
    ) -> None:
        self.estimate, self.method, self.n_iterations = estimate, method, n_iterations
        self.dropped, self.caveats = list(dropped), list(caveats)

    @abstractmethod
    def description(self) -> list[str]: ...

    @abstractmethod
    def keeping(self, rows: Array) -> "Fitted":
        """The refit on the cases at those positions."""

    @property
    def objective(self) -> Objective:
        return self.estimate.objective

    @property
    def names(self) -> pd.Index:
        return pd.Index(self.objective.names, name="param")

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.estimate.natural, self.names, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        return pd.Series(self.estimate.standard_errors, self.names, name="se", copy=True)

    @cached_property
    def loglik(self) -> float:
        return self.objective.loglik(self.estimate.point)

    def without(self, positions: Array) -> "Fitted":
        other = self.keeping(np.delete(np.arange(len(self.labels)), positions))
        other.recipe = self.recipe and self.recipe.without(positions)
        return other

    def parameter_groups(self) -> dict[str, Sequence[str]]:
        return {"coefficients": list(self.names), "scale": [], "shape": []}


def estimates_of(fitted: Fitted) -> pd.DataFrame:
    return pd.DataFrame({"estimate": fitted.params, "se": fitted.se})


def penalty_of(fitted: Fitted, criterion: str, n_cases: int | None = None) -> float:
    log_n = np.log(np.count_nonzero(fitted.counted) if n_cases is None else n_cases)
    each = {"aic": 2.0, "bic": log_n, "caic": log_n + 1, "hqic": 2 * np.log(log_n)}
    return float(fitted.objective.size * each[criterion])


def criterion_of(fitted: Fitted, name: str) -> float:
    return penalty_of(fitted, name) - 2 * fitted.loglik
