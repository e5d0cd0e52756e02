"""Cook's local influence, on the estimates and on predictions; and generalised leverage."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core.arrays import Array, Seed, gram_of
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Code, Note, quietly
from pminfluence._core.runner import Runner
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import HasDesign, ObjectiveView, select, view_of
from pminfluence._fitting.objective import (
    Estimate,
    Perturbable,
    Perturbation,
    omega_gradient,
    only_for_regressions,
    perturbable,
)
from pminfluence._fitting.observed import components_of, perturbations_of
from pminfluence._mode.drivers import Screen
from pminfluence._mode.simulation import null_of
from pminfluence._results.result import CaseResult, common, shares, title_of, unit_direction
from pminfluence._results.units import Clusters, Units, units_of
from pminfluence._results.verdict import NOTHING_MOVES, Cutoff, as_rule, judge
from pminfluence.cutoffs import MeanPlusSD, TimesMean

# Cook's local influence.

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

    Notes
    -----
    Let θ be the k estimated parameters, I minus the objective's Hessian at its maximum, and Δ the k
    × n matrix ∂²objective/∂θ∂ωᵀ for a perturbation ω. Everything follows from F = ΔᵀI⁻¹Δ. With I =
    LLᵀ and B = L⁻¹Δ, the diagonal of F is the column sums of B², and its eigenpairs come from BBᵀ.
    So F itself is never formed.

    - ``curvature``: Cᵢ = 2Fᵢᵢ.
    - ``conformal``: Fᵢᵢ / tr F.
    - ``eigenvalues``, ``c_max``, ``direction``: Those of 2F, the largest, and its unit eigenvector
      with its largest entry positive.
    - ``params=``: I⁻¹ becomes I⁻¹ − N(NᵀIN)⁻¹Nᵀ, where N spans the moves that leave those
      parameters alone.
    - Restrictions: I⁻¹ becomes Z(ZᵀIZ)⁻¹Zᵀ, where Z spans the null space of R.
    - ``by=``: Δ's columns are summed within each cluster.
    - Several covariates: Their Δs stand side by side, and a case's curvature is the sum of its own.
    - ``leverage``: ∂ŷᵢ/∂yᵢ, the diagonal of D I⁻¹Δ for a unit response perturbation. D = ∂ŷ/∂θᵀ,
      and ŷ is the mean.
    - Prediction: With G = D I⁻¹Δ, ``c_max``ᵢ = Σⱼ Gᵢⱼ² and ``own``ᵢ = abs(Gᵢᵢ) / √``c_max``ᵢ.

    Under each scheme, with ω = 0 for no change, case i has:

    - ``case_weight``: Its log-likelihood times 1 + ω.
    - ``scale``: Its whole error over √(1 + ω).
    - ``response``: y + ω·sd(y), with a censored case's limits. The s.d. counts a censored value as
      its limit, and an interval as its lower end.
    - ``covariate``: x + ω·sd(x), through every term that uses x.

    Each objective differentiates:

    - ``likelihood``: The log-likelihood, with the log-priors after a MAP fit.
    - ``q``: The EM Q-function, with the E-step frozen at the estimate and ν held.
    - ``lagrangian``: Liu et al.'s form: the unrestricted, block-diagonal information at the
      restricted estimate. Deletion stays within the restrictions.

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
        slopes = [
            omega_gradient(fitted.objective, at, p) for p in perturbations_of(fitted, "response")
        ]
        residuals = unit_direction([units.clusters.sum(part)[0] for part in slopes])
        residual_direction = units.array(residuals, "residual_direction")
    if not eigenvalues[0]:
        caveats.append(NOTHING_MOVES)
    elif n_tied > 1:
        caveats.append(_tied_direction(int(n_tied), residual_direction is not None))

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


def _tied_direction(n_tied: int, has_residual_direction: bool) -> Note:
    instead = "residual_direction or curvature" if has_residual_direction else "curvature"
    return Note(
        f"The largest eigenvalue is tied {n_tied} ways, so the direction is not unique: it is one "
        f"of many, and singles out no case. Read {instead} instead.",
        Code.TIED_DIRECTION,
    )


# Local influence on predictions.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictionInfluence(CaseResult):
    """What ``prediction_influence`` returns.

    Attributes
    ----------
    own : DataArray
        The size of a case's own entry in the unit perturbation that moves its prediction most.
    c_max : DataArray
        The squared slope of its prediction in that direction.
    directions : DataArray or None
        With ``at=``, the unit perturbation that raises each new row's prediction most
        (row × case).
    """

    own: xr.DataArray
    c_max: xr.DataArray
    directions: xr.DataArray | None

    _measures = ("own", "c_max")


def prediction_influence(
    fit: Fit,
    scheme: str = "response",
    *,
    covariate: str | Sequence[str] | None = None,
    at: Any = None,
    cutoff: Cutoff = None,
) -> PredictionInfluence:
    """Which cases move the predicted means (Thomas and Cook 1990).

    Parameters
    ----------
    fit : Fit
    scheme, covariate
        As for ``local_influence``.
    at : DataFrame, optional
        New rows, for whose predictions ``directions`` is given.
    cutoff : float, str or rule from ``pmi.cutoffs``, default ``MeanPlusSD(3.5)``
        On the scale of ``own``.

    Returns
    -------
    PredictionInfluence

    References
    ----------
    Thomas and Cook (1990). Assessing influence on predictions from generalized linear models.
    Technometrics 32.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.prediction_influence(fit, "case_weight").flagged
    [16]
    """
    fitted = fitted_of(fit)
    if len(components_of(fitted)) > 1:
        raise InputError("prediction_influence needs one response for each case. Use leverage.")
    if fitted.is_dependent:
        raise InputError(
            "prediction_influence follows a case through the parameters alone, and would miss what "
            "it does through its group or its neighbours. With dependent cases, use leverage."
        )
    rule, units, estimate = as_rule(cutoff, MeanPlusSD()), units_of(fitted), fitted.estimate
    factors = [estimate.whitened_delta(p) for p in perturbations_of(fitted, scheme, covariate)]
    directions = None
    with quietly() as caveats:
        means = perturbable(estimate.objective).mean_gradient(estimate.point, estimate.root)
        if at is not None:
            if not isinstance(fitted, HasDesign):
                raise only_for_regressions("at=", "leave it out")
            rows, _, gradients = fitted.means_at(at)
            slopes = _length([gradients @ estimate.root.T @ factor for factor in factors])
            slopes = _ratio(slopes, np.linalg.norm(slopes, axis=1, keepdims=True))
            directions = units.array(slopes.T, "directions", row=rows.rename("row")).T
    gram = np.sum([gram_of(factor) for factor in factors], axis=0)
    c_max = np.maximum(np.einsum("kn,kn->n", gram @ means, means), 0.0)
    on_itself = np.abs(_length([np.einsum("kn,kn->n", means, factor) for factor in factors]))
    on_itself = _ratio(on_itself, np.sqrt(c_max))
    if not gram.any():
        caveats.append(NOTHING_MOVES)
    title = title_of("Influence on predictions", scheme, covariate)
    return PredictionInfluence(
        own=units.array(on_itself, "own"),
        c_max=units.array(c_max, "c_max"),
        directions=directions,
        **common(title, units, judge(rule, on_itself, units.counted), "own", caveats),
    )


def _length(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.linalg.norm(parts, axis=0)


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, 1.0)


# Generalised leverage.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Leverage(CaseResult):
    """What ``leverage`` returns.

    Attributes
    ----------
    leverage : DataArray
        ∂ŷᵢ/∂yᵢ. Under heavy tails it can be negative.
    """

    leverage: xr.DataArray

    _measures = ("leverage",)


def information_leverage(screen: Screen, units: Units) -> Leverage:
    """For what has no ∂ŷ/∂y, such as a discrete response or a cluster."""
    verdict = judge(TimesMean(), screen.leverage, units.counted)
    fields = common("Information leverage", units, verdict, "leverage")
    return Leverage(leverage=units.array(screen.leverage, "leverage"), **fields)


def leverage(fit: Fit, *, objective: str = "likelihood", cutoff: Cutoff = None) -> Leverage:
    """How strongly each case's fitted mean follows its own response (Wei, Hu and Fung 1998).

    Parameters
    ----------
    fit : Fit
    objective : {"likelihood", "q", "lagrangian"}
    cutoff : float, str or rule from ``pmi.cutoffs``, default ``TimesMean(2)``

    Returns
    -------
    Leverage
        For least squares, the hat values. A multivariate response's components are added up.

    References
    ----------
    Wei, Hu and Fung (1998). Generalized leverage and its applications. Scandinavian Journal of
    Statistics 25.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.leverage(fit).flagged
    [16, 5]
    """
    fitted = fitted_of(fit)
    rule, units = as_rule(cutoff, TimesMean()), units_of(fitted)
    estimate = view_of(fitted, objective)(fitted.estimate)
    values = np.zeros(fit.n_cases)
    with quietly() as caveats:
        for part in components_of(fitted):
            pulls = estimate.whitened_delta(Perturbation("response", part, in_sd=False))
            means = perturbable(estimate.objective).mean_gradient(
                estimate.point, estimate.root, part
            )
            values += np.einsum("kn,kn->n", means, pulls)
        values += perturbable(estimate.objective).direct_leverage(estimate.point)
    verdict = judge(rule, values, units.counted)
    return Leverage(
        leverage=units.array(values, "leverage"),
        **common(title_of("Leverage", objective=objective), units, verdict, "leverage", caveats),
    )
