"""The fitted model."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._arrays import qr_triangle
from pminfluence._checks import check_choice, check_count, unknown
from pminfluence._data.cases import locate, on_cases
from pminfluence._errors import InputError
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import CASE_WEIGHT, Objective
from pminfluence._fitting.refits import generator
from pminfluence._fitting.storage import Recipe
from pminfluence._fitting.subject import Subject
from pminfluence._fitting.summary import Summary, summarize
from pminfluence._types import Array, Seed
from pminfluence._wording import quoted

CRITERIA = ("aic", "bic", "caic", "hqic")
View = Callable[[Estimate], Estimate]


class Fit(Subject):
    """A model at its maximum. ``fit`` and ``fit_model`` make one, and it can be pickled.

    Attributes
    ----------
    method : str
        ``"ml"``, ``"em"`` or ``"map"``.
    converged : bool
        Always true: a search that doesn't converge raises ``FitError``.
    n_iterations : int
    dropped : list
        The labels of rows that were left out for missing values.
    """

    method: str
    converged = True
    n_iterations: int
    dropped: list[Any]
    _estimate: Estimate
    _caveats: list[str]
    _recipe: Recipe

    @property
    def params(self) -> pd.Series:
        """The estimates on their natural scale: coefficients, scales, then estimated shapes."""
        return pd.Series(self._estimate.natural, self._names, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """Standard errors from the observed information. A parameter that is held has 0."""
        return pd.Series(self._estimate.standard_errors, self._names, name="se", copy=True)

    def cov(self, kind: str = "observed") -> pd.DataFrame:
        """The estimates' covariance matrix.

        Parameters
        ----------
        kind : {"observed", "empirical", "sandwich", "expected"}
            The inverse of the observed information; of the scores' weighted outer product; the
            two combined, robust to a wrong error law; or of the expected information, which is
            for uncensored fits.
        """
        check_choice("kind of covariance", kind, ("observed", "empirical", "sandwich", "expected"))
        estimate = self._estimate
        root = estimate.natural_root
        if kind == "sandwich":
            scores = estimate.whitened_delta(CASE_WEIGHT)
            root = root @ qr_triangle(scores.T).T
        elif kind != "observed":
            sizes, axes = np.linalg.eigh(self._relative_information(kind))
            if sizes[0] < 1e-11:
                raise InputError(
                    f"The {kind} information is singular here, as when one case alone decides a "
                    "coefficient or a slant is 0. Use cov('observed')."
                )
            root = root @ axes / np.sqrt(sizes)
        return pd.DataFrame(root @ root.T, self._names, self._names)

    def _relative_information(self, kind: str) -> Array:
        """Another information matrix, in coordinates that make the observed one the identity."""
        estimate = self._estimate
        objective = estimate.objective
        if kind == "expected":
            return estimate.root @ objective.expected_information(estimate.point) @ estimate.root.T
        return objective.empirical_information(estimate.point, estimate.root)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, without any priors."""
        if "_loglik" not in self.__dict__:
            self._loglik = self._estimate.objective.loglik(self._estimate.point)
        return self._loglik

    @property
    def case_loglik(self) -> xr.DataArray:
        """Each case's log-likelihood, times its weight."""
        objective = self._estimate.objective
        values = objective.slopes(self._estimate.point[None], CASE_WEIGHT)[0]
        return on_cases(values, self._labels, "loglik")

    @property
    def n_cases(self) -> int:
        """The number of fitted rows."""
        return len(self._labels)

    @property
    def n_params(self) -> int:
        """The number of estimated parameters, less the restrictions."""
        return self._estimate.objective.size

    def _penalty(self, criterion: str, n_cases: int | None = None) -> float:
        log_n = np.log(np.count_nonzero(self._counted) if n_cases is None else n_cases)
        each = {"aic": 2.0, "bic": log_n, "caic": log_n + 1, "hqic": 2 * np.log(log_n)}
        return float(self.n_params * each[criterion])

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._penalty("aic") - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's information criterion. Its n counts the cases with a positive weight."""
        return self._penalty("bic") - 2 * self.loglik

    @property
    def caic(self) -> float:
        """The consistent AIC."""
        return self._penalty("caic") - 2 * self.loglik

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's information criterion."""
        return self._penalty("hqic") - 2 * self.loglik

    @property
    def em_weights(self) -> xr.DataArray:
        """E[U | case], the weight that EM gives each case of a normal scale mixture."""
        raise InputError("EM weights need a Q-function, which a model from fit_model doesn't have.")

    @property
    @abstractmethod
    def model(self) -> Any:
        """The ``pm.Model``."""

    def summary(self) -> Summary:
        """The estimates and their errors as a DataFrame, which prints with the fit's details."""
        return summarize(self)

    @abstractmethod
    def predict(self, data: Any = None) -> xr.DataArray:
        """The mean of the uncensored response, for the fitted cases or for the rows of ``data``."""

    def simulate(self, n: int = 1, *, random_seed: Seed = None) -> xr.DataArray:
        """``n`` new sets of responses (draw × case), censored as the data were."""
        check_count("n", n)
        rng = generator(random_seed)
        draws = np.stack([self._draw(rng) for _ in range(n)], axis=1)
        others = {"draw": np.arange(n)} | {
            f"component_{i}": np.arange(size) for i, size in enumerate(draws.shape[2:])
        }
        return on_cases(draws, self._labels, "response", **others).transpose("draw", ...)

    def without(self, cases: Any) -> "Fit":
        """The refit without one label or several."""
        positions = locate(self._labels, cases)
        other = self._keeping(np.delete(np.arange(self.n_cases), positions))
        other._recipe = self._recipe.without(positions)
        return other

    @abstractmethod
    def sample(self, draws: int = 1000, **kwargs: Any) -> xr.DataTree:
        """The posterior from ``pm.sample``, which takes the keywords, with ``log_likelihood``."""

    def __repr__(self) -> str:
        return repr(self.summary())

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe.reduce(self.params)

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._estimate.objective.names, name="param")

    @property
    def _objective(self) -> Objective:
        return self._estimate.objective

    @abstractmethod
    def _description(self) -> list[str]: ...

    @abstractmethod
    def _draw(self, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _keeping(self, rows: Array) -> "Fit": ...

    @abstractmethod
    def _shifted(self, row: int, shift: float) -> "Fit":
        """The refit with one response moved."""

    @abstractmethod
    def _parameter_groups(self) -> dict[str, Sequence[str]]: ...

    def _details(self) -> dict[str, Any]:
        """Further attributes of the summary."""
        return {}

    def _other_starts(self) -> Array:
        """Points from which a search for a related maximum should start as well."""
        return np.zeros((0, self.n_params))

    def _view(self, objective: str, feasible: bool = False) -> View:
        """How that objective sees an estimate. `feasible` keeps every move within restrictions."""
        check_choice("objective", objective, ("likelihood", "q", "lagrangian"))
        if objective != "likelihood":
            raise InputError(
                f"objective='{objective}' is for regressions from pmi.fit. A model from fit_model "
                "has only objective='likelihood'."
            )
        return _as_it_is

    def _select(self, params: Any, objective: str) -> Array | None:
        """The positions of the named parameters or groups of parameters."""
        if params is None:
            return None
        names, groups = list(self._names), self._parameter_groups()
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
        moving = self._view(objective, feasible=True)(self._estimate).standard_errors > 0
        if not moving[positions].any():
            raise InputError(
                f"params={params!r} selects nothing that objective='{objective}' estimates. "
                f"Choose from {quoted(self._names[moving], 20)}."
            )
        return positions


def _as_it_is(estimate: Estimate) -> Estimate:
    return estimate


def check_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected a Fit, not {type(fit).__name__}. Make one with pmi.fit(formula, data), or "
            "with pmi.fit_model(model) for a PyMC or Bambi model."
        )
