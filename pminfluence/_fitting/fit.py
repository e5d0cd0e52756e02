"""The public face of a fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pminfluence._core.arrays import Array, Seed, qr_triangle
from pminfluence._core.compat import as_native
from pminfluence._core.errors import InputError, check_choice, check_count
from pminfluence._core.notes import worded
from pminfluence._core.runner import generator
from pminfluence._core.wording import printable, text_table, wrapped
from pminfluence._data.cases import locate, on_cases
from pminfluence._fitting.fitted import (
    Fitted,
    HasDesign,
    HasEffects,
    HasErrorLaw,
    Predicts,
    Samples,
    able,
    criterion_of,
    estimates_of,
    listed_estimates,
)
from pminfluence._fitting.objective import (
    empirical_information,
    expected_information,
    independent_scores,
    weighted_terms,
)

# A fit's table of estimates.


class Summary(pd.DataFrame):
    """Columns ``estimate``, ``se``, ``z``, ``p_value`` and ``note``, with the rest in ``attrs``."""

    def __repr__(self) -> str:
        table = self.drop(columns=[] if self["note"].any() else "note")
        lines = [*map(wrapped, self.attrs["description"]), "", text_table(table, blank=True)]
        if (multipliers := self.attrs.get("lagrange_multipliers")) is not None:
            frame = pd.Series(multipliers, name="Lagrange multiplier").rename_axis("restriction")
            lines += ["", text_table(frame.to_frame())]
        if "unbiased_variance" in self.attrs:
            lines += ["", f"Unbiased variance {self.attrs['unbiased_variance']:.6g}"]
        if self.attrs["caveats"]:
            lines += ["", *(wrapped(f"Note: {caveat}") for caveat in self.attrs["caveats"])]
        return "\n".join(lines)

    def _repr_html_(self) -> None:
        """None, so that a notebook shows the whole text and not only the table."""


def summarize(fit: Fitted) -> Summary:
    params, se = fit.params, fit.se
    estimate = fit.estimate
    # Zero is no hypothesis for a scale or a tail shape.
    tested = params.index.isin(fit.parameter_groups()["coefficients"]) & (se > 0)
    z = (params / se.where(tested)).to_numpy()
    held = (estimate.jacobian * estimate.held).any(axis=1)
    summary = Summary(
        {
            "estimate": params,
            "se": se,
            "z": z,
            "p_value": 2 * special.ndtr(-np.abs(z)),
            "note": np.select([se > 0, held], ["", "held"], "fixed"),
        }
    )
    aic, bic = criterion_of(fit, "aic"), criterion_of(fit, "bic")
    criteria = f"log-likelihood {fit.loglik:.3f}, AIC {aic:.2f}, BIC {bic:.2f}"
    summary.attrs = {
        "description": [*map(printable, fit.description()), criteria],
        "caveats": list(worded(fit.caveats)),
        **(fit.restriction_details() if isinstance(fit, HasDesign) else {}),
    }
    return summary


# The public face of a fit.


class Fit:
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
    formula : str
    family : Family
        These two are a regression's alone.
    """

    converged = True

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.method: str = fitted.method
        self.n_iterations: int = fitted.n_iterations
        self.dropped: list[Any] = list(fitted.dropped)
        if isinstance(fitted, HasDesign):
            self.formula = fitted.formula
        if isinstance(fitted, HasErrorLaw):
            self.family = fitted.family

    @property
    def params(self) -> pd.Series:
        """The estimates on their natural scale: coefficients, scales, then estimated shapes."""
        return listed_estimates(self._fitted)["estimate"]

    @property
    def se(self) -> pd.Series:
        """Standard errors from the observed information. A parameter that is held has 0."""
        return listed_estimates(self._fitted)["se"]

    @property
    def effects(self) -> pd.DataFrame:
        """Each integrated effect's conditional ``estimate`` and ``se``; empty without any."""
        fitted = self._fitted
        return fitted.effects() if isinstance(fitted, HasEffects) else estimates_of(fitted)[:0]

    def cov(self, kind: str = "observed") -> pd.DataFrame:
        """The estimates' covariance matrix.

        Parameters
        ----------
        kind : {"observed", "empirical", "sandwich", "expected"}
            The inverse of the observed information; of the scores' weighted outer product; the
            two combined, robust to a wrong error law; or of the expected information, which is
            for uncensored fits. With group effects the scores are those of independent groups.
        """
        check_choice("kind of covariance", kind, ("observed", "empirical", "sandwich", "expected"))
        estimate = self._fitted.estimate
        root = estimate.natural_root
        if kind == "sandwich":
            scores = independent_scores(estimate.objective, estimate.point, estimate.root)
            root = root @ qr_triangle(scores.T).T
        elif kind != "observed":
            sizes, axes = np.linalg.eigh(self._relative_information(kind))
            if sizes[0] < 1e-11:
                raise InputError(
                    f"The {kind} information is singular here, as when one case alone decides a "
                    "coefficient or a slant is 0. Use cov('observed')."
                )
            root = root @ axes / np.sqrt(sizes)
        return pd.DataFrame(root @ root.T, self._fitted.names, self._fitted.names)

    def _relative_information(self, kind: str) -> Array:
        """Another information matrix, in coordinates that make the observed one the identity."""
        estimate = self._fitted.estimate
        objective = estimate.objective
        if kind == "empirical":
            return empirical_information(objective, estimate.point, estimate.root)
        if (expected := expected_information(objective, estimate.point)) is None:
            raise InputError(
                "The expected information is for uncensored regressions from pmi.fit, without "
                "group effects. Use cov('observed') instead."
            )
        return estimate.root @ expected @ estimate.root.T

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, without any priors."""
        return self._fitted.loglik

    @property
    def case_loglik(self) -> xr.DataArray:
        """Each case's log-likelihood, times its weight."""
        objective = self._fitted.estimate.objective
        values = weighted_terms(objective, self._fitted.estimate.point[None])[0]
        return on_cases(values, self._fitted.labels, "loglik")

    @property
    def n_cases(self) -> int:
        """The number of fitted rows."""
        return len(self._fitted.labels)

    @property
    def n_params(self) -> int:
        """The number of estimated parameters, less the restrictions."""
        return self._fitted.estimate.objective.size

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return criterion_of(self._fitted, "aic")

    @property
    def bic(self) -> float:
        """Schwarz's information criterion. Its n counts the cases with a positive weight."""
        return criterion_of(self._fitted, "bic")

    @property
    def caic(self) -> float:
        """The consistent AIC."""
        return criterion_of(self._fitted, "caic")

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's information criterion."""
        return criterion_of(self._fitted, "hqic")

    @property
    def em_weights(self) -> xr.DataArray:
        """E[U | case], the weight that EM gives each case of a normal scale mixture."""
        if not isinstance(self._fitted, HasErrorLaw):
            raise InputError(
                "EM weights need a Q-function, which a model from fit_model doesn't have."
            )
        return on_cases(self._fitted.em_weights(), self._fitted.labels, "em_weight")

    @property
    def model(self) -> Any:
        """The ``pm.Model``."""
        return able(self._fitted, Samples, "A PyMC model").pymc_model()

    def summary(self) -> Summary:
        """The estimates and their errors as a DataFrame, which prints with the fit's details."""
        return summarize(self._fitted)

    def predict(
        self, data: Any = None, *, kind: str = "latent", effects: bool = True
    ) -> xr.DataArray:
        """The mean response, for the fitted cases or for the rows of ``data``.

        Parameters
        ----------
        data : DataFrame, optional
        kind : {"latent", "observed"}
            The mean of the true response, or of what would be recorded, limits and all.
        effects : bool, default True
            Whether to add the group effects' conditional means. A new group's are 0.
        """
        check_choice("kind of prediction", kind, ("latent", "observed"))
        if not isinstance(effects, bool | np.bool_):
            raise InputError(f"effects must be True or False, not {effects!r}.")
        fitted = self._fitted
        if isinstance(fitted, HasEffects) and not effects:
            fitted = fitted.ignoring_effects()
        fitted = able(fitted, Predicts, "Prediction")
        return fitted.predict(data) if kind == "latent" else fitted.predict_observed(data)

    def simulate(self, n: int = 1, *, random_seed: Seed = None) -> xr.DataArray:
        """``n`` new sets of responses (draw × case), censored as the data were."""
        check_count("n", n)
        fitted, rng = able(self._fitted, Predicts, "Simulation"), generator(random_seed)
        draws = np.stack([fitted.draw(rng) for _ in range(n)], axis=1)
        others = {"draw": np.arange(n)} | {
            f"component_{i}": np.arange(size) for i, size in enumerate(draws.shape[2:])
        }
        return on_cases(draws, self._fitted.labels, "response", **others).transpose("draw", ...)

    def without(self, cases: Any) -> "Fit":
        """The refit without one label or several."""
        return Fit(self._fitted.without(locate(self._fitted.labels, cases)))

    def sample(self, draws: int = 1000, *, native: bool = False, **kwargs: Any) -> Any:
        """The posterior from ``pm.sample``, which takes the keywords, with ``log_likelihood``.

        It is a ``DataTree``. With ``native=True`` it has the type that the installed ``pm.sample``
        returns, which the installed ArviZ takes: on PyMC 5, ``InferenceData``.
        """
        tree = able(self._fitted, Samples, "Sampling").sample(draws, **kwargs)
        return as_native(tree) if native else tree

    def __repr__(self) -> str:
        return repr(self.summary())

    def __reduce__(self) -> tuple[Any, ...]:
        if self._fitted.recipe is None:
            return Fit, (self._fitted,)
        return self._fitted.recipe.reduce(self._fitted.params, self._fitted.se)


def fitted_of(fit: object) -> Fitted:
    """The object behind a user's Fit, on which the diagnostics work."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected a Fit, not {type(fit).__name__}. Make one with pmi.fit(formula, data), or "
            "with pmi.fit_model(model) for a PyMC or Bambi model."
        )
    return fit._fitted  # noqa: SLF001
