"""Cook's local influence."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core.arrays import gram_of
from pminfluence._core.notes import influence_notes
from pminfluence._core.runner import Runner
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array, Seed
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import ObjectiveView, select, view_of
from pminfluence._fitting.objective import Perturbable, Perturbation, omega_gradient
from pminfluence._fitting.observed import perturbations_of
from pminfluence._mode.simulation import null_of
from pminfluence._results.result import CaseResult, common, shares, title_of, unit_direction
from pminfluence._results.units import Clusters, units_of
from pminfluence._results.verdict import Cutoff, as_rule, judge
from pminfluence.cutoffs import MeanPlusSD

_TIED = 1e-8
"""Eigenvalues that agree to half the digits have no eigenvector of their own."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalInfluence(CaseResult):
    """What ``local_influence`` returns.

    Attributes
    ----------
    curvature : DataArray
        Cook's normal curvature in the direction of each case alone.
    conformal : DataArray
        Each case's share of the total curvature, the papers' M(0).
    direction : DataArray
        The unit perturbation that moves the fit most. Where a case moves in several ways at
        once, its entry is the length of its own part.
    c_max : float
        The curvature in that direction.
    eigenvalues : ndarray
        The principal curvatures, largest first.
    direction_is_unique : bool
    residual_direction : DataArray or None
        The residuals as a unit vector: for a joint family, or a tie under the response scheme.
    """

    curvature: xr.DataArray
    conformal: xr.DataArray
    direction: xr.DataArray
    c_max: float
    eigenvalues: Array
    direction_is_unique: bool
    residual_direction: xr.DataArray | None

    _measures = ("curvature", "conformal", "direction", "residual_direction")

    def _remarks(self) -> list[str]:
        return [f"The largest curvature in any direction is {self.c_max:.4g}."]


@dataclass(frozen=True, eq=False)
class Measure:
    view: ObjectiveView
    perturbations: Sequence[Perturbation]
    params: Array | None
    clusters: Clusters
    n_units: int

    def squares(self, seen: Estimate, with_gram: bool = True) -> tuple[Array, Array]:
        """The diagonal of 2BᵀB, and 2BBᵀ, where BᵀB is Cook's F. B itself is not kept."""
        root = seen.root_for(self.params)
        curvature, gram = np.zeros(self.n_units), np.zeros((len(root), len(root)))

        def add(units: slice, piece: Array) -> Any:
            curvature[units] += 2 * np.einsum("kn,kn->n", piece, piece)
            return 2 * gram_of(piece) if with_gram else 0.0

        for perturbation in self.perturbations:
            if self.clusters.codes is None and isinstance(seen.objective, Perturbable):
                gram += sum(seen.objective.over_delta(seen.point, perturbation, root, add))
            else:
                gram += add(slice(None), self._whole(seen, perturbation, root))
        return curvature, gram

    def _whole(self, seen: Estimate, perturbation: Perturbation, left: Array) -> Array:
        return self.clusters.of(
            seen.objective,
            lambda piece: piece.delta(seen.point, perturbation, left),
            perturbation.scheme,
        )

    def direction(self, seen: Estimate, axis: Array) -> Array:
        """The eigenvector of F that belongs to one of BBᵀ."""
        left = axis[None] @ seen.root_for(self.params)
        return unit_direction([self._whole(seen, p, left)[0] for p in self.perturbations])

    def __call__(self, estimate: Estimate, rng: np.random.Generator) -> float:
        curvature = self.squares(self.view(estimate), with_gram=False)[0]
        # A case that is held would set the cutoff that it is judged by.
        is_drawn = estimate.objective.is_simulated if self.clusters.codes is None else None
        return float((curvature if is_drawn is None else curvature[is_drawn]).max())


@keeps_settings
def local_influence(
    fit: Fit,
    scheme: str = "case_weight",
    *,
    covariate: str | Sequence[str] | None = None,
    objective: str = "likelihood",
    params: str | Sequence[str] | None = None,
    by: Any = None,
    cutoff: Cutoff = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> LocalInfluence:
    """How sharply the fit moves when each case is perturbed a little (Cook 1986).

    Parameters
    ----------
    fit : Fit
    scheme : {"case_weight", "scale", "response", "covariate"}
        What is perturbed. A response or a covariate moves in units of its standard deviation.
    covariate : str or list of str, optional
        A numeric variable, which moves through every term that uses it, or a design column. In
        your own model, a ``pm.Data`` or a column of one, such as ``"X[age]"``.
    objective : {"likelihood", "q", "lagrangian"}
        The likelihood, with the priors after a MAP fit; the EM Q-function; or Liu et al.'s form.
    params : list of str, or {"coefficients", "scale", "shape"}, optional
        Measure the influence on these alone.
    by : column name or array, optional
        Cluster labels. A cluster's rows move together, and the result runs over the clusters.
    cutoff : float, str or rule from ``pmi.cutoffs``, default ``MeanPlusSD(3.5)``
    random_seed, executor, progressbar
        For the refits of a calibrated cutoff.

    Returns
    -------
    LocalInfluence

    References
    ----------
    Cook (1986). Assessment of local influence. JRSS B 48.

    Poon and Poon (1999). Conformal normal curvature and assessment of local influence. JRSS B 61.

    Zhu and Lee (2001). Local influence for incomplete-data models. JRSS B 63.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.local_influence(fit).flagged
    [16]
    """
    fitted = fitted_of(fit)
    rule, units = as_rule(cutoff, MeanPlusSD()), units_of(fitted, by)
    perturbations = perturbations_of(fitted, scheme, covariate)
    view, selected = view_of(fitted, objective), select(fitted, params, objective)
    measure = Measure(view, perturbations, selected, units.clusters, len(units.labels))
    seen = view(fitted.estimate)
    curvature, gram = measure.squares(seen)
    eigenvalues, axes = np.linalg.eigh(gram)
    eigenvalues = np.maximum(eigenvalues[::-1], 0)[: len(perturbations) * len(curvature)]
    direction = measure.direction(seen, axes[:, -1])
    n_tied = int(np.sum(eigenvalues >= eigenvalues[0] * (1 - _TIED)))

    caveats, residual_direction = [], None
    if not fitted.objective.is_sum_over_cases or (n_tied > 1 and scheme == "response"):
        at = fitted.estimate.point[None]
        first_derivatives = [
            omega_gradient(fitted.objective, at, p) for p in perturbations_of(fitted, "response")
        ]
        residuals = unit_direction([units.clusters.sum(part)[0] for part in first_derivatives])
        residual_direction = units.array(residuals, "residual_direction")
    if not eigenvalues[0]:
        caveats.append(influence_notes.nothing_moves())
    elif n_tied > 1:
        caveats.append(influence_notes.tied_direction(int(n_tied), residual_direction is not None))

    null = null_of(fitted.estimate, measure, random_seed, Runner(executor, progressbar))
    verdict = judge(rule, curvature, units.counted, direction=direction, null=null)
    title = title_of("Local influence", scheme, covariate, objective=objective, on=params)
    return LocalInfluence(
        curvature=units.array(curvature, "curvature"),
        conformal=units.array(shares(curvature), "conformal"),
        direction=units.array(direction, "direction"),
        c_max=float(eigenvalues[0]),
        eigenvalues=eigenvalues,
        direction_is_unique=bool(n_tied == 1 and eigenvalues[0] > 0),
        residual_direction=residual_direction,
        **common(title, units, verdict, "curvature", caveats),
    )
