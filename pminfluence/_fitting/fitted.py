"""A model at its maximum: all that the mode's diagnostics ask of every kind."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError, UnsupportedError, check_choice, unknown
from pminfluence._core.notes import Note
from pminfluence._core.runner import Runner
from pminfluence._core.wording import quoted
from pminfluence._fitting.objective import Estimate, Objective
from pminfluence._fitting.observed import HasPosterior, ObservedModel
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


# What only some fits can do. Each ability is a small class that a `Fitted` may inherit. The
# functions after it take any fit, and say what happens without the ability.

Ability = TypeVar("Ability")
ObjectiveView = Callable[[Estimate], Estimate]
"""Gives an estimate as the maximum of another objective, such as its Q-function."""
CurvatureTail = tuple[Array, Array]
"""Rising curvatures, and the chance that the model's own data have any case beyond each."""


def able(fitted: Fitted, ability: Callable[..., Ability], need: str) -> Ability:
    """The fit as one with that ability, or a refusal that names the `need`."""
    if not isinstance(fitted, cast(type, ability)):
        raise UnsupportedError(f"{need} is not available for this kind of model.")
    return cast(Ability, fitted)


class Predicts(Fitted):
    @abstractmethod
    def predict(self, data: Any = None) -> xr.DataArray: ...

    @abstractmethod
    def predict_observed(self, data: Any = None) -> xr.DataArray:
        """The mean of what would be recorded, limits and all."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """New responses."""

    @abstractmethod
    def shifted(self, row: int, shift: float) -> Fitted:
        """The refit with one response moved."""


class Averages(Fitted):
    """It has a mean for any rows, at any draws of its posterior."""

    @abstractmethod
    def predictor_columns(self) -> list[str]: ...

    @abstractmethod
    def average_of(self, rows: pd.DataFrame, weights: Array) -> Callable[[xr.Dataset], Array]: ...


class Samples(Fitted, HasPosterior):
    @abstractmethod
    def sample(self, draws: int, **kwargs: Any) -> xr.DataTree: ...


class HasEffects(Fitted):
    """Latent effects are integrated out of it."""

    @abstractmethod
    def effects(self) -> pd.DataFrame:
        """Their conditional "estimate" and "se"."""

    @abstractmethod
    def ignoring_effects(self) -> Fitted:
        """This fit, as one that predicts without them."""

    def listed(self) -> pd.DataFrame:
        """The estimates as a user reads them, which may include the effects."""
        return estimates_of(self)

    def judged(self) -> pd.DataFrame:
        """The estimates whose moves make a driver: the parameters, and then any shared effects."""
        return estimates_of(self)


def listed_estimates(fitted: Fitted) -> pd.DataFrame:
    return fitted.listed() if isinstance(fitted, HasEffects) else estimates_of(fitted)


def judged_estimates(fitted: Fitted) -> pd.DataFrame:
    return fitted.judged() if isinstance(fitted, HasEffects) else estimates_of(fitted)


class HasVarianceComponents(Fitted):
    @abstractmethod
    def edges(self) -> dict[str, tuple[float, ...]]:
        """The ends of the parameters' ranges that the coordinates can reach."""

    @abstractmethod
    def without_variance(self, name: str) -> tuple[float, int] | None:
        """The log-likelihood with that standard deviation of effects at 0, and how many parameters
        go with it; or None if it is none such.
        """


class HasDesign(Fitted):
    """It has a formula, and a design matrix."""

    formula: str

    @abstractmethod
    def terms(self) -> dict[str, list[str]]:
        """The formula's terms that stand for several columns."""

    @abstractmethod
    def means_at(self, data: Any) -> tuple[pd.Index, Array, Array]:
        """New rows' labels, their means, and the means' gradients (rows × coordinates)."""

    @abstractmethod
    def restriction_details(self) -> dict[str, Any]:
        """Further attributes of the summary."""

    @abstractmethod
    def plausibility(
        self, level: float, rng: np.random.Generator, runner: Runner
    ) -> tuple[Array, bool]:
        """As `_mode/plausibility.py` gives it for any model, but quick enough for every report."""


class OtherLaw(NamedTuple):
    """The same model under other errors."""

    name: str
    fitted: "HasErrorLaw | None"
    """None where it would take too long, or has no maximum."""
    is_slow: bool = False


class HasErrorLaw(Predicts):
    """Its errors are of a family, for which others can be tried."""

    family: Any

    @abstractmethod
    def other_laws(self) -> list[OtherLaw]: ...

    @abstractmethod
    def mean_coefficients(self) -> pd.Series:
        """The coefficients, with the errors' mean in the intercept so that laws can be compared."""

    @abstractmethod
    def other_starts(self) -> Array:
        """Points from which a search for a related maximum should start as well."""

    @abstractmethod
    def curvature_tail(self) -> CurvatureTail | None:
        """The law of the largest case-weight curvature, where it can be had without simulating."""

    @abstractmethod
    def em_weights(self) -> Array: ...

    @abstractmethod
    def view(self, objective: str, feasible: bool) -> ObjectiveView:
        """For "q" or "lagrangian". `feasible` keeps every move within the restrictions."""


def curvature_tail_of(fitted: Fitted) -> CurvatureTail | None:
    return fitted.curvature_tail() if isinstance(fitted, HasErrorLaw) else None


def view_of(fitted: Fitted, objective: str, feasible: bool = False) -> ObjectiveView:
    check_choice("objective", objective, ("likelihood", "q", "lagrangian"))
    if objective == "likelihood":
        return as_it_is
    if not isinstance(fitted, HasErrorLaw):
        raise InputError(
            f"objective='{objective}' is for regressions from pmi.fit. A model from fit_model "
            "has only objective='likelihood'."
        )
    return fitted.view(objective, feasible)


def as_it_is(estimate: Estimate) -> Estimate:
    return estimate


def select(fitted: Fitted, params: Any, objective: str) -> Array | None:
    """The positions of the named parameters or groups of parameters."""
    if params is None:
        return None
    names, groups = list(fitted.names), fitted.parameter_groups()
    chosen: list[str] = []
    for name in [params] if isinstance(params, str) else params:
        # A bare word is a group first, and a word in a list a parameter first.
        if name in groups and (isinstance(params, str) or name not in names):
            chosen += groups[name]
        else:
            matches = [n for n in names if n == name or n.startswith(f"{name}[")]
            if not matches:
                raise unknown("parameter", name, [*groups, *names])
            chosen += [name] if name in names else matches
    positions = np.unique([names.index(name) for name in chosen]).astype(int)
    moving = view_of(fitted, objective, feasible=True)(fitted.estimate).standard_errors > 0
    if not moving[positions].any():
        raise InputError(
            f"params={params!r} selects nothing that objective='{objective}' estimates. "
            f"Choose from {quoted(fitted.names[moving], 20)}."
        )
    return positions
