"""The inner interface of a fit: all that a diagnostic may ask, whatever the kind of model."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.checks import check_choice, unknown
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.notes.note import Note
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import Objective, only_for_regressions
from pminfluence._fitting.plausibility import plausibility
from pminfluence._fitting.storage import Recipe
from pminfluence._fitting.subject import Subject

CRITERIA = ("aic", "bic", "caic", "hqic")
View = Callable[[Estimate], Estimate]
CurvatureTail = tuple[Array, Array]
"""Rising curvatures, and the chance that the model's own data have any case beyond each."""


class OtherLaw(NamedTuple):
    """The same model under other errors."""

    name: str
    fitted: "Fitted | None"
    """None where it would take too long, or has no maximum."""
    is_slow: bool = False


class Fitted(Subject):
    """A kind of model gives the abstract members. The abilities after them are optional."""

    estimate: Estimate
    method: str
    n_iterations: int
    dropped: list[Any]
    caveats: list[Note]
    recipe: Recipe
    formula: str
    family: Any
    """A regression alone has these two."""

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

    def effects(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": [], "se": []}, self.names[:0])

    def judged(self) -> pd.DataFrame:
        """The estimates whose moves make a driver: the parameters, and then any shared effects."""
        return self.listed()

    def listed(self) -> pd.DataFrame:
        """The estimates as a user reads them, which may include the integrated effects."""
        return pd.DataFrame({"estimate": self.params, "se": self.se})

    @cached_property
    def loglik(self) -> float:
        return self.objective.loglik(self.estimate.point)

    def penalty(self, criterion: str, n_cases: int | None = None) -> float:
        log_n = np.log(np.count_nonzero(self.counted) if n_cases is None else n_cases)
        each = {"aic": 2.0, "bic": log_n, "caic": log_n + 1, "hqic": 2 * np.log(log_n)}
        return float(self.objective.size * each[criterion])

    def criterion(self, name: str) -> float:
        return self.penalty(name) - 2 * self.loglik

    def without(self, positions: Array) -> "Fitted":
        other = self.keeping(np.delete(np.arange(len(self.labels)), positions))
        other.recipe = self.recipe.without(positions)
        return other

    @abstractmethod
    def pymc_model(self) -> Any: ...

    @abstractmethod
    def predict(self, data: Any = None) -> xr.DataArray: ...

    @abstractmethod
    def predict_observed(self, data: Any = None) -> xr.DataArray:
        """The mean of what would be recorded, limits and all."""

    @abstractmethod
    def sample(self, draws: int, **kwargs: Any) -> xr.DataTree: ...

    @abstractmethod
    def description(self) -> list[str]: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def keeping(self, rows: Array) -> "Fitted": ...

    @abstractmethod
    def shifted(self, row: int, shift: float) -> "Fitted":
        """The refit with one response moved."""

    @abstractmethod
    def parameter_groups(self) -> dict[str, Sequence[str]]: ...

    @abstractmethod
    def other_columns(self) -> pd.DataFrame:
        """The columns of the user's table that the model doesn't use."""

    def terms(self) -> dict[str, list[str]]:
        """The names that stand for several parameters."""
        found: dict[str, list[str]] = {}
        for name in self.names:
            if "[" in name and ":" not in name.partition("]")[2]:
                found.setdefault(name.partition("[")[0], []).append(name)
        return found

    def ignoring_effects(self) -> "Fitted":
        """This fit, as one that predicts without the integrated effects."""
        return self

    def without_variance(self, name: str) -> tuple[float, int] | None:
        """The log-likelihood with that standard deviation of effects at 0, and how many parameters
        go with it; or None if it is none such.
        """
        return None

    def edges(self) -> dict[str, tuple[float, ...]]:
        """The ends of the parameters' ranges that the coordinates can reach."""
        return {}

    def curvature_tail(self) -> CurvatureTail | None:
        """The law of the largest case-weight curvature, where it can be had without simulating."""
        return None

    def other_laws(self) -> list[OtherLaw] | None:
        return None

    def mean_coefficients(self) -> pd.Series:
        """The coefficients, with the errors' mean in the intercept so that laws can be compared."""
        return self.params[list(self.parameter_groups()["coefficients"])]

    def details(self) -> dict[str, Any]:
        """Further attributes of the summary."""
        return {}

    def other_starts(self) -> Array:
        """Points from which a search for a related maximum should start as well."""
        return np.zeros((0, self.objective.size))

    def view(self, objective: str, feasible: bool = False) -> View:
        """How that objective sees an estimate. `feasible` keeps every move within restrictions."""
        check_choice("objective", objective, ("likelihood", "q", "lagrangian"))
        if objective != "likelihood":
            raise InputError(
                f"objective='{objective}' is for regressions from pmi.fit. A model from fit_model "
                "has only objective='likelihood'."
            )
        return _as_it_is

    def em_weights(self) -> Array:
        raise InputError("EM weights need a Q-function, which a model from fit_model doesn't have.")

    def means_at(self, data: Any) -> tuple[pd.Index, Array, Array]:
        """New rows' labels, their means, and the means' gradients (rows × coordinates)."""
        raise only_for_regressions("at=", "leave it out")

    def coefficients(self) -> Sequence[str]:
        return self.parameter_groups()["coefficients"]

    can_unmask = False
    """Whether that is quick enough for every report."""

    def plausibility(
        self, level: float, rng: np.random.Generator, runner: Runner
    ) -> tuple[Array, bool]:
        """Each case's tail probability, as a prediction from the cases that are plausible at that
        family-wise level; and whether the set of those settled.
        """
        if self.is_dependent:
            raise UnsupportedError(
                "unmask is for cases that are independent given the parameters. Those that hide "
                "each other in a group or a series show in local_influence(fit, by=...)."
            )
        return plausibility(self.estimate, level / np.count_nonzero(self.counted), rng, runner)

    def select(self, params: Any, objective: str) -> Array | None:
        """The positions of the named parameters or groups of parameters."""
        if params is None:
            return None
        names, groups = list(self.names), self.parameter_groups()
        chosen: list[str] = []
        for name in [params] if isinstance(params, str) else params:
            # A bare word is a group first, and a word in a list a parameter first.
            if name in groups and (isinstance(params, str) or name not in names):
                chosen += groups[name]
            else:
                found = [n for n in names if n == name or n.startswith(f"{name}[")]
                if not found:
                    raise unknown("parameter", name, [*groups, *names])
                chosen += [name] if name in names else found
        positions = np.unique([names.index(name) for name in chosen]).astype(int)
        moving = self.view(objective, feasible=True)(self.estimate).standard_errors > 0
        if not moving[positions].any():
            raise InputError(
                f"params={params!r} selects nothing that objective='{objective}' estimates. "
                f"Choose from {quoted(self.names[moving], 20)}."
            )
        return positions


def _as_it_is(estimate: Estimate) -> Estimate:
    return estimate
