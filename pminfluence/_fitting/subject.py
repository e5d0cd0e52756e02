"""A model with its cases: all that the posterior's diagnostics need, for they need no mode."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._data.grouping import Grouping
from pminfluence._fitting.objective import SCHEMES, Objective, Perturbation
from pminfluence._fitting.recording import Recording


class Subject(ABC):
    labels: pd.Index
    response_name: str
    conditional: "Subject | None" = None
    """Where effects are integrated out: the model given them, as a sampler sees it."""

    @property
    @abstractmethod
    def objective(self) -> Objective: ...

    @property
    def counted(self) -> Array:
        return self.objective.weights > 0

    @property
    @abstractmethod
    def table(self) -> pd.DataFrame:
        """The user's data for the fitted cases."""

    @abstractmethod
    def column(self, given: Any, argument: str) -> pd.Series:
        """A value for each case, as `Lookup` finds it."""

    @abstractmethod
    def observed(self) -> Array:
        """What the likelihood is of, a row for each case."""

    def all_observed(self) -> Array:
        """The same, also where the cases are several variables'."""
        return self.observed()

    @abstractmethod
    def recording(self) -> Recording | None:
        """None where the model doesn't show it, as a Potential doesn't."""

    @abstractmethod
    def motion(self, covariate: str) -> Any: ...

    @abstractmethod
    def natural_draws(self, posterior: Any) -> Array:
        """The objective's parameters in a posterior (draws × parameters), chain after chain."""

    @abstractmethod
    def predictors(self) -> pd.DataFrame:
        """What the model knows of each case but its response, by position."""

    @property
    def is_dependent(self) -> bool:
        """Whether a case's term is its log-density given the others, as with integrated effects."""
        return self.conditional is not None

    def coords(self) -> Mapping[str, Any]:
        """The labels of its posterior's dimensions."""
        return {"case": self.labels}

    def lacking_variables(self, posterior: Any) -> list[str]:
        """The model's free variables that a posterior leaves out, as it may leave out effects."""
        return []

    def changed_data(self, tree: Any) -> list[str]:
        """The predictors of which a posterior records other values."""
        return []

    def coefficients(self) -> Sequence[str]:
        """The parameters that may take either sign."""
        return ()

    def term_caveats(self) -> list[Note]:
        """Where the cases' terms are not what a user would take them for."""
        return []

    def effects_left_in(self) -> Sequence[str]:
        """Latent effects that are treated as parameters."""
        return ()

    def groupings(self) -> dict[str, Grouping]:
        """Those whose effects are integrated out, and dimensions that observed variables share."""
        return {}

    def grouping(self, name: str) -> Grouping | None:
        """What `by=` means by that name, if it is a grouping's."""
        return self.groupings().get(name)

    def components(self) -> Sequence[int | None]:
        return [None]

    def perturbations(self, scheme: str, covariate: Any = None) -> list[Perturbation]:
        """The perturbations that are made together."""
        check_choice("scheme", scheme, SCHEMES)
        if scheme != "covariate":
            if covariate is not None:
                raise InputError("covariate= goes with scheme='covariate'. Add that, or remove it.")
            parts = self.components() if scheme == "response" else [None]
            return [Perturbation(scheme, part) for part in parts]
        names = [covariate] if isinstance(covariate, str) else covariate
        if not isinstance(names, Sequence | pd.Index | np.ndarray) or not len(names):
            raise InputError(
                "The covariate scheme needs covariate=, the name of the variable to perturb or a "
                "list of names."
            )
        return [Perturbation(scheme, self.motion(name)) for name in dict.fromkeys(names)]
