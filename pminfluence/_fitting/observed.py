"""A model with its cases: all that the posterior's diagnostics need, for they need no mode."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.types import Array
from pminfluence._data.grouping import Grouping
from pminfluence._data.lookup import Lookup
from pminfluence._fitting.abilities import Dependent
from pminfluence._fitting.objective import CASE_WEIGHT, SCHEMES, Objective, Perturbation
from pminfluence._fitting.recording import Responses


class ObservedModel(ABC):
    """A kind of model gives the abstract members, and may replace the others."""

    labels: pd.Index
    response_name: str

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

    def other_columns(self) -> pd.DataFrame:
        """The columns of the user's table that the model doesn't use."""
        return self.table.iloc[:, :0]

    def responses(self) -> Responses:
        """What must be the same in two models whose likelihoods are compared."""
        return Responses(self.labels, self.observed(), None)

    def error_parameters(self) -> Sequence[str]:
        """The scales and shapes of the response's law, which don't enter its mean."""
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
