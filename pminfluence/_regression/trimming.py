"""A high-breakdown fit: the likelihood of the best-fitting three quarters of the cases."""

import numpy as np
from scipy import special

from pminfluence._core.arrays import Array, blocks
from pminfluence._core.errors import FitError
from pminfluence._core.runner import Runner
from pminfluence._data.censoring import Kind
from pminfluence._fitting.objective import Estimate
from pminfluence._fitting.search import best_row, maximize, search
from pminfluence._regression.likelihood import RegressionObjective

_KEPT_SHARE = 0.75
"""The usual compromise between breakdown and efficiency, in least trimmed squares."""
_MEDIAN_LOSS = 0.23
"""How far the median log-density of normal errors lies below the highest."""
_STARTS = 100
"""With a quarter of the cases bad, some start of a dozen is then nearly sure to be clean."""
_FINALISTS = 5
"""Only the best few starts are iterated to the end (Rousseeuw and Van Driessen 2006)."""
_PILOT_ROWS = 400
"""The starts are tried on a part of the data, as in that paper."""
_MANY_ROWS = 100_000
"""From so many on the passes are few, for this fit is only a start for readmitting the cases."""


def trimmed_fit(
    estimate: Estimate, rng: np.random.Generator, runner: Runner
) -> tuple[Array, Array]:
    """Its point, with the shapes as they were, and the mark of each case that it keeps."""
    objective = estimate.objective
    assert isinstance(objective, RegressionObjective)
    counted = np.flatnonzero(objective.weights > 0)
    size = min(len(counted), _PILOT_ROWS + 10 * objective.size)
    pilot = objective.take(np.sort(rng.choice(counted, size, replace=False)))
    starts = np.vstack([estimate.point, _small_fits(pilot, estimate.point, rng)])
    tasks = [starts[run] for run in blocks(len(starts), 26)]
    candidates = runner.map(_two_steps, pilot, tasks, "Trimming")
    points, values = (np.concatenate(part) for part in zip(*candidates))
    points, values, _ = _concentrate(pilot, points[np.argsort(-values)[:_FINALISTS]], 30)
    steps, iterations = (30 if size == len(counted) else 3), 30
    if len(counted) >= _MANY_ROWS:
        steps, iterations = 2, 2
    best, _, kept = _concentrate(objective, points[values.argmax(), None], steps, iterations)
    return best[0], kept[0]


def _small_fits(objective: RegressionObjective, point: Array, rng: np.random.Generator) -> Array:
    """Least squares through a few random cases, moved to where the family puts its location."""
    coordinates = objective.coordinates
    basis, n_axes = coordinates.basis, coordinates.n_axes
    columns = basis.sharpened(basis.columns)
    residuals = basis.sharpened(objective.residuals(slice(None))) - point[:n_axes] @ columns
    residuals -= np.median(residuals)
    chosen = rng.random((_STARTS, objective.n_cases)).argsort(axis=1)[:, : n_axes + 1]
    small = np.where(np.abs(columns.T[chosen]) < 1e-100, 0.0, columns.T[chosen])
    moves = (np.linalg.pinv(small, 1e-8) @ residuals[chosen, None])[:, :, 0]
    spreads = np.median(np.abs(residuals - moves @ columns), axis=1)
    starts = np.tile(point, (_STARTS, 1))
    starts[:, :n_axes] += moves
    starts[:, coordinates.scales] = np.log(np.where(spreads > 0, 1.5 * spreads, 1.0))[:, None]
    return starts


def _two_steps(objective: RegressionObjective, starts: Array) -> tuple[Array, Array]:
    return _concentrate(objective, starts, 2, iterations=3)[:2]


def _concentrate(
    objective: RegressionObjective, points: Array, steps: int, iterations: int = 30
) -> tuple[Array, Array, Array]:
    kept, values = _best_fitting(objective, points)
    for _ in range(steps):
        weights = objective.weights * kept
        points = maximize(
            objective, points, weights, objective.may_be_held, None, iterations
        ).points
        before, (kept, values) = kept, _best_fitting(objective, points)
        if (kept == before).all():
            break
    return points, values, kept


def _best_fitting(objective: RegressionObjective, points: Array) -> tuple[Array, Array]:
    """The cases to keep at each point, and their likelihood.

    Densities of different scales are not comparable, nor are intervals' probabilities. So such a
    case is measured against the median of those like it, and at least half of those are kept.
    """
    terms = np.nan_to_num(objective.case_logliks(points), nan=-1e300, neginf=-1e300)
    counted, kinds = objective.weights > 0, objective.response.kinds
    basis = objective.coordinates.basis
    terms += (kinds == Kind.NONE) * np.log(basis.sharpened(basis.unit, -1))
    strata = 2 * (0 if objective.groups is None else objective.groups) + (kinds == Kind.INTERVAL)
    by_median = counted & (kinds != Kind.LEFT) & (kinds != Kind.RIGHT)
    relative = np.where(counted, terms + _MEDIAN_LOSS, -np.inf)
    for stratum in np.unique(strata[by_median]):
        in_stratum = by_median & (strata == stratum)
        # One or two cases, such as a lone interval, can't be measured against themselves.
        like = in_stratum if in_stratum.sum() > 2 else by_median
        relative[:, in_stratum] = terms[:, in_stratum] - np.median(
            terms[:, like], axis=1, keepdims=True
        )
    n_counted = int(np.count_nonzero(counted))
    n_kept = max(int(np.ceil(_KEPT_SHARE * n_counted)), (n_counted + objective.size + 2) // 2)
    last = min(n_kept, n_counted) - 1
    edge = -np.partition(-relative, last, axis=1)[:, last]
    kept = relative >= np.minimum(edge, 0.0)[:, None]
    return kept, np.sum(np.where(kept, terms, 0.0) * objective.weights, axis=1)


# From a trimmed fit, back to every case that is a plausible prediction.

_WIDENING = 1.65
"""The s.d. of a normal law over that of its central three quarters."""
_ROUNDS = 30
"""The set settles in a few, but it could cycle."""
_MOST_TRIALS = 10
"""Each takes a refit."""
_CHANCE_LOSS = 10.83
"""The 0.1% point of χ² with one degree of freedom."""
_FEW_CASES = 1e6
"""An objective's cost above which the cases are too many for a few to set a shape."""


def readmit(estimate: Estimate, point: Array, kept: Array, bound: float) -> tuple[Array, bool]:
    """Each case's tail probability, once the plausible cases are the fitted ones."""
    objective = estimate.objective
    assert isinstance(objective, RegressionObjective)
    counted, held, point = objective.weights > 0, objective.may_be_held, point.copy()
    trimmed = objective.derivatives(point[None], (objective.weights * kept)[None])
    information = trimmed.information[0] / _WIDENING**2
    point[objective.coordinates.scales] += np.log(_WIDENING)
    seen: list[Array] = []
    settled, form = True, objective.form
    has_short_tails = objective.coordinates.slant is not None or (
        bool(form.estimated) and not form.law.is_scale_mixture
    )
    for _ in range(_ROUNDS):
        covariance = _covariance(information / _usual_weight(objective), held)
        tails = objective.surprise(point, covariance, kept)
        if seen and has_short_tails and objective.cost < _FEW_CASES:
            doubtful = np.flatnonzero(counted & (tails < bound))
            for case in doubtful[np.argsort(-tails[doubtful])][:_MOST_TRIALS]:
                tails[case] = max(tails[case], _tail_by_refit(estimate, point, kept, case))
        plausible = counted & ~(tails < bound)
        if seen and (plausible == kept).all():
            break
        if not settled:
            tails[kept] = np.maximum(tails[kept], bound * (1 + 1e-9))
            break
        if any((plausible == earlier).all() for earlier in seen):
            plausible, settled = plausible | kept, False
        kept = plausible
        seen.append(kept)
        if (kept == counted).all():
            point, information, held = estimate.point, estimate.information, estimate.held
            continue
        starts = np.array([point, estimate.point])
        maxima = search(objective, starts, np.tile(objective.weights * kept, (2, 1)))
        if not maxima.converged.any():
            raise FitError(
                f"The best-fitting {np.count_nonzero(kept):,} cases have no fit of their own, as "
                "when they lie exactly on a plane or a level of theirs is all censored. So the "
                "rest can't be judged by them. Use case_deletion."
            )
        best = best_row(maxima)
        point, information, held = maxima.points[best], maxima.information[best], maxima.held[best]
    return tails, settled


def _tail_by_refit(estimate: Estimate, point: Array, kept: Array, case: int) -> float:
    """A prediction's tail probability, allowing for the doubt in a shape that shortens a tail.

    Without the last cases of the short tail the shape runs off, which makes those very cases look
    impossible. So a case's deviance is taken in the fit that has it. What that fit costs the rest
    is added only beyond what chance gives, because they were chosen for fitting each other.
    """
    objective = estimate.objective
    assert isinstance(objective, RegressionObjective)
    is_case = np.arange(objective.n_cases) == case
    rest, both = objective.weights * (kept & ~is_case), objective.weights * (kept | is_case)
    maxima = search(
        objective, np.array([point, estimate.point] * 2), np.array([both, both, rest, rest])
    )
    values = np.nan_to_num(maxima.values, nan=-np.inf)
    having = maxima.points[values[:2].argmax()]
    loss = max(2 * (values[2:].max() - objective.values(having[None], rest[None])[0]), 0.0)
    deviance = objective.take(np.array([case])).squared_deviates(having)[0]
    excess = max(loss / _usual_weight(objective) - _CHANCE_LOSS, 0.0)
    return float(2 * special.ndtr(-np.sqrt(deviance + excess)))


def _usual_weight(objective: RegressionObjective) -> float:
    """A row is one draw whatever its weight, so the weights' common factor must not matter."""
    return float(objective.weights.sum() / np.count_nonzero(objective.weights))


def _covariance(information: Array, held: Array) -> Array:
    """What the kept cases say nothing about gets a huge variance, so the others may decide it."""
    free = np.ix_(~held, ~held)
    curvatures, axes = np.linalg.eigh(information[free])
    covariance = np.zeros_like(information)
    covariance[free] = axes / np.maximum(curvatures, 1e-14 * curvatures.max()) @ axes.T
    return covariance
