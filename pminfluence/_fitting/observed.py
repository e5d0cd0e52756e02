"""A model with its cases: all that the posterior's diagnostics need, for they need no mode."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError, UnsupportedError, check_choice
from pminfluence._data.cases import Grouping
from pminfluence._data.frames import Lookup
from pminfluence._fitting.objective import CASE_WEIGHT, SCHEMES, Dependent, Objective, Perturbation

# How each response was recorded, which says what kind of number its likelihood is.

FORMAT_VERSION = 1
_PARTS = ("censoring", "width", "weight", "is_discrete")


@dataclass(frozen=True, eq=False)
class Recording:
    kinds: Array
    widths: Array
    weights: Array
    is_discrete: bool = False

    def matrix(self) -> Array:
        return np.column_stack([self.kinds, self.widths, self.weights])

    def take(self, rows: Array) -> Self:
        return type(self)(self.kinds[rows], self.widths[rows], self.weights[rows], self.is_discrete)

    def store(self, tree: xr.DataTree, response: str, labels: pd.Index) -> None:
        """With a posterior, so that it can be held against another without its model."""
        values = np.column_stack([self.matrix(), np.full(len(labels), self.is_discrete)])
        coords = {"case": labels, "recorded_part": list(_PARTS)}
        recorded = xr.DataArray(
            values, coords, list(coords), attrs={"format_version": FORMAT_VERSION}
        )
        tree["recording"] = xr.Dataset({response: recorded})

    @classmethod
    def stored(cls, tree: xr.DataTree, response: str, labels: pd.Index) -> Self | None:
        recorded = tree["recording"].get(response) if "recording" in tree.children else None
        if recorded is None or recorded.attrs.get("format_version") != FORMAT_VERSION:
            return None
        kinds, widths, weights, is_discrete = np.asarray(recorded).T
        return (
            cls(kinds, widths, weights, bool(is_discrete[0])) if len(kinds) == len(labels) else None
        )


class Responses(NamedTuple):
    """Whatever is not known is None."""

    labels: pd.Index
    values: Array | None
    recording: Recording | None


# A model with its cases: all that the posterior's diagnostics need, for they need no mode.


class ObservedModel(ABC):
    """A kind of model gives the abstract members, and may replace the others."""

    labels: pd.Index
    response_name: str
    case_noun = "row"

    @property
    @abstractmethod
    def objective(self) -> Objective: ...

    @property
    @abstractmethod
    def table(self) -> pd.DataFrame:
        """The user's data for the fitted cases."""

    @abstractmethod
    def observed(self) -> Array:
        """What the likelihood is of, a row for each case."""

    @property
    def counted(self) -> Array:
        return self.objective.weights > 0

    @property
    def is_dependent(self) -> bool:
        return isinstance(self.objective, Dependent)

    def column(self, given: Any, argument: str) -> pd.Series:
        """A value for each case, by a column's name or as an array."""
        return Lookup(self.table, self.labels, np.arange(len(self.labels))).column(given, argument)

    def predictors(self) -> pd.DataFrame:
        """What the model knows of each case but its response, by position."""
        return self.table.drop(columns=self.response_name, errors="ignore").reset_index(drop=True)

    def used_columns(self) -> Array:
        """Marks the table's columns that the model is made of. A report shows no others."""
        return self.table.columns.isin([self.response_name, *self.predictors()])

    def responses(self) -> Responses:
        """What must be the same in two models whose likelihoods are compared."""
        return Responses(self.labels, self.observed(), None)

    def error_parameters(self) -> Sequence[str]:
        """The scales and shapes of the response's law, which don't enter its mean."""
        return []

    def intercepts(self) -> Sequence[str]:
        """The coefficients of no predictor, which are seldom what an analysis is for."""
        return ["Intercept"]

    def wider_laws(self) -> list[str]:
        """Likelihoods that nest the model's own, and allow for more surprises."""
        return []

    def groupings(self) -> dict[str, Grouping]:
        """Those whose effects are integrated out, and dimensions that observed variables share."""
        return {}

    def grouping(self, name: str) -> Grouping | None:
        """What `by=` means by that name, if it is a grouping's."""
        return self.groupings().get(name)


class HasCovariates(ObservedModel):
    """Its objective is `Perturbable`, and it can say what a scheme moves."""

    @abstractmethod
    def motion(self, covariate: str) -> Any:
        """How that covariate moves the model, in the objective's own terms."""

    def components(self) -> Sequence[int | None]:
        """Of a multivariate response."""
        return [None]


def components_of(model: ObservedModel) -> Sequence[int | None]:
    return model.components() if isinstance(model, HasCovariates) else [None]


def perturbations_of(
    model: ObservedModel, scheme: str, covariate: Any = None
) -> list[Perturbation]:
    """The perturbations that are made together."""
    check_choice("scheme", scheme, SCHEMES)
    if scheme != "covariate" and covariate is not None:
        raise InputError("covariate= goes with scheme='covariate'. Add that, or remove it.")
    if scheme == "case_weight":
        return [CASE_WEIGHT]
    if not isinstance(model, HasCovariates):
        raise UnsupportedError(f"This model has no {scheme} scheme. Use case weights.")
    if scheme != "covariate":
        parts = model.components() if scheme == "response" else [None]
        return [Perturbation(scheme, part) for part in parts]
    names = [covariate] if isinstance(covariate, str) else covariate
    if not isinstance(names, Sequence | pd.Index | np.ndarray) or not len(names):
        raise InputError(
            "The covariate scheme needs covariate=, the name of the variable to perturb or a "
            "list of names."
        )
    return [Perturbation(scheme, model.motion(name)) for name in dict.fromkeys(names)]


class HasPosterior(ObservedModel):
    """It has a PyMC model, and can read that model's draws."""

    @abstractmethod
    def pymc_model(self) -> Any: ...

    @abstractmethod
    def natural_draws(self, posterior: Any) -> Array:
        """The objective's parameters in a posterior (draws × parameters), chain after chain."""

    @abstractmethod
    def coefficients(self) -> Sequence[str]:
        """The parameters that may take either sign."""
