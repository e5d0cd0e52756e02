"""What only some fits can do. Each ability is a small class that a `Fitted` may inherit. The
functions after it take any fit, and say what happens without the ability.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.checks import check_choice, unknown
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fitted import Fitted, estimates_of
from pminfluence._fitting.observed import HasPosterior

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
            found = [n for n in names if n == name or n.startswith(f"{name}[")]
            if not found:
                raise unknown("parameter", name, [*groups, *names])
            chosen += [name] if name in names else found
    positions = np.unique([names.index(name) for name in chosen]).astype(int)
    moving = view_of(fitted, objective, feasible=True)(fitted.estimate).standard_errors > 0
    if not moving[positions].any():
        raise InputError(
            f"params={params!r} selects nothing that objective='{objective}' estimates. "
            f"Choose from {quoted(fitted.names[moving], 20)}."
        )
    return positions
