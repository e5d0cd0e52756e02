"""Likelihood-ratio, Wald and score tests of linear hypotheses."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import stats

from pminfluence._core.arrays import Array, qr_triangle
from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes import Note, warned
from pminfluence._core.wording import quoted
from pminfluence._data.restrictions import Restrictions, read_restrictions, with_labels
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import Fitted, HasDesign, HasErrorLaw, HasVarianceComponents
from pminfluence._fitting.objective import (
    Estimate,
    Objective,
    empirical_information,
    expected_information,
)
from pminfluence._fitting.search import estimate_of, search

_SINGULAR = 1e-8
"""Inverting a scaled matrix with a smaller eigenvalue would lose half the digits."""


def hypothesis_test(fit: Fit, hypothesis: Any) -> pd.DataFrame:
    """Test a linear hypothesis on the coefficients, scales or shapes.

    Parameters
    ----------
    fit : Fit
    hypothesis : str, list of str or (R, r)
        Such as ``"trend = 0"``, ``"a = b, c = 0"`` or ``"alpha = 0"``. A term's name, as in
        ``"site = 0"``, stands for all its columns. R has a column for each coefficient, or for each
        parameter; or it names them, as a DataFrame, a Series or a dict.

    Returns
    -------
    pandas.DataFrame
        Rows ``likelihood_ratio``, ``wald`` and ``score``; columns ``statistic``, ``df`` and
        ``p_value``. A statistic that doesn't exist is NaN, with its reason in a warning and in
        ``attrs["notes"]``. For ``"sd[1|g] = 0"`` the p-value is from a mixture of χ² laws.

    Notes
    -----
    Tests use the observed information: the Wald test's at the fit, and the score test's under the
    hypothesis. Far from the estimate that one may not be positive definite. The score test then
    warns, and takes the expected information, or for censored fits and your own models the
    empirical. All three are referred to χ².

    References
    ----------
    Stram and Lee (1994). Variance components testing in the longitudinal mixed effects model.
    Biometrics 50.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.hypothesis_test(fit, "lag = 1")["p_value"].round(3).to_dict()
    {'likelihood_ratio': 0.009, 'wald': 0.005, 'score': 0.001}
    """
    fitted = fitted_of(fit)
    estimate, objective = fitted.estimate, fitted.objective
    matrix, targets = _independent(_read(hypothesis, fitted), estimate)
    if isinstance(fitted, HasVarianceComponents) and (edge := _at_an_edge(fitted, matrix, targets)):
        return _variance_test(fitted, edge, len(matrix))
    null = _null_estimate(fitted, matrix, targets)
    top, (value, gradient, _) = (
        objective.values(estimate.point[None]),
        objective.derivatives(null.point[None]),
    )
    notes = []
    if fit.method == "map":
        notes.append(Note("The fit is a posterior mode, so these statistics include the priors."))
    if value[0] > top[0] + 1e-6 * (1 + abs(top[0])):
        raise FitError(
            "The fit under the hypothesis is better than the fit itself, which is therefore only "
            "a local maximum. Fix the family's shapes, or give another start."
        )

    wald = np.nan
    if (matrix @ estimate.jacobian * estimate.held).any():
        notes.append(
            Note("There is no Wald statistic: the shape is held, and has no standard error.")
        )
    else:
        triangle = qr_triangle((matrix @ estimate.natural_root).T)
        gaps = scipy.linalg.solve_triangular(
            triangle.T, matrix @ estimate.natural - targets, lower=True
        )
        wald = gaps @ gaps
    free = ~null.held | (matrix @ null.jacobian).any(axis=0)
    score = _score(null.information, gradient[0], free)
    if np.isnan(score):
        kind, information = _semidefinite_information(null)
        score = _score(information, gradient[0], free)
        notes.append(
            Note(
                "There is no score statistic: under the hypothesis the information is singular, "
                "as a skew-normal's is at a slant of 0. Use the likelihood ratio."
            )
            if np.isnan(score)
            else Note(
                "The observed information is not positive definite under the hypothesis, as "
                f"happens far from the estimate. So the score statistic uses the {kind} "
                "information."
            )
        )
    statistics = [max(2 * (top[0] - value[0]), 0.0), wald, score]
    return _table(statistics, len(matrix), stats.chi2.sf(statistics, len(matrix)), notes)


def _at_an_edge(fitted: HasVarianceComponents, matrix: Array, targets: Array) -> str | None:
    """A parameter that the hypothesis puts at the end of its range."""
    for name, ends in fitted.edges().items():
        wanted = (fitted.names == name).astype(float)
        mix = np.linalg.lstsq(matrix.T, wanted)[0]
        if (
            np.allclose(mix @ matrix, wanted, 0, 1e-9)
            and np.isclose(mix @ targets, ends, 1e-12, 1e-300).any()
        ):
            return name
    return None


def _variance_test(fitted: HasVarianceComponents, name: str, n_equations: int) -> pd.DataFrame:
    """The likelihood ratio's law is an even mixture of two χ² (Stram and Lee 1994)."""
    null = fitted.without_variance(name) if n_equations == 1 and fitted.method != "map" else None
    if null is None:
        raise InputError(
            f"The hypothesis puts {quoted([name])} on the edge of its range, where the χ² "
            "distribution doesn't hold. What can be tested there is one standard deviation of 0, "
            "by itself and by maximum likelihood. Otherwise fit the simpler formula, and use "
            "pmi.compare."
        )
    loglik, df = null
    statistic = 2 * (fitted.loglik - loglik)
    statistic = statistic if statistic > 1e-6 else 0.0
    fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else float(statistic == 0)
    note = Note(
        "A variance of 0 is on the edge of its range, so the likelihood ratio's p-value is from "
        f"an even mixture of χ² with {df - 1} and {df} degrees of freedom. It is too large with "
        "few groups. There is no Wald or score statistic."
    )
    p_value = (fewer + stats.chi2.sf(statistic, df)) / 2
    return _table([statistic, np.nan, np.nan], df, [p_value, np.nan, np.nan], [note])


def _table(statistics: Any, df: int, p_values: Any, notes: list[Note]) -> pd.DataFrame:
    table = pd.DataFrame(
        {"statistic": statistics, "df": df, "p_value": p_values},
        pd.Index(["likelihood_ratio", "wald", "score"], name="test"),
    )
    table.attrs["notes"] = list(warned(notes))
    return table


def _read(hypothesis: Any, fitted: Fitted) -> Restrictions:
    names = list(fitted.names)
    if isinstance(hypothesis, tuple | list) and len(hypothesis) == 2:
        matrix, targets = with_labels(hypothesis[0]), hypothesis[1]
        coefficients = fitted.parameter_groups()["coefficients"]
        plain = not isinstance(matrix, str | pd.DataFrame)
        if plain and np.shape(matrix)[-1:] == (len(coefficients),):
            hypothesis = pd.DataFrame(np.atleast_2d(matrix), columns=coefficients), targets
    return read_restrictions(hypothesis, names, kind="hypothesis", terms=_terms(fitted))


def _terms(fitted: Fitted) -> dict[str, list[str]]:
    """The names that stand for several parameters."""
    terms: dict[str, list[str]] = {}
    for name in fitted.names:
        if "[" in name and ":" not in name.partition("]")[2]:
            terms.setdefault(name.partition("[")[0], []).append(name)
    return terms | (fitted.terms() if isinstance(fitted, HasDesign) else {})


def _independent(given: Restrictions, estimate: Estimate) -> tuple[Array, Array]:
    """The equations that say something beyond the fit's own restrictions."""
    sizes = np.abs(given.matrix) @ np.linalg.norm(estimate.jacobian, axis=1)
    sizes[sizes == 0] = 1.0
    moves = given.matrix @ estimate.jacobian / sizes[:, None]
    gaps = (given.matrix @ estimate.natural - given.targets) / sizes
    kept: list[int] = []
    for i, text in enumerate(given.texts):
        mix = np.linalg.lstsq(moves[kept].T, moves[i])[0]
        if np.linalg.norm(moves[i] - mix @ moves[kept]) > 1e-11:
            kept.append(i)
        elif abs(gaps[i] - mix @ gaps[kept]) > 1e-8 * (1 + abs(gaps[i])):
            raise InputError(
                f"The hypothesis {quoted([text])} contradicts the fit's restrictions. Test it on "
                "the fit without them."
            )
    if not kept:
        raise InputError(
            "The hypothesis is empty, or already holds by the fit's restrictions. Write it like "
            "'a = 0', and test a restriction on the fit without it."
        )
    return given.matrix[kept], given.targets[kept]


def _project(objective: Objective, point: Array, matrix: Array, targets: Array) -> Array | None:
    """A point near this one at which the hypothesis holds, by Gauss–Newton steps."""
    for _ in range(200):
        gradients = matrix @ objective.jacobian(point)
        sizes = np.linalg.norm(gradients, axis=1)
        if not (np.isfinite(sizes) & (sizes > 0)).all():
            break
        gaps = targets - matrix @ objective.natural(point[None])[0]
        step = np.linalg.lstsq(gradients / sizes[:, None], gaps / sizes, rcond=1e-15)[0]
        reach = np.max(np.abs(step) / objective.max_step * ~objective.is_linear, initial=1.0)
        point = point + step / reach
        if np.abs(step).max() <= 1e-9 * (1 + np.abs(point).max()):
            return point
    return None


def _null_estimate(fitted: Fitted, matrix: Array, targets: Array) -> Estimate:
    objective, best, highest, reachable = fitted.objective, None, -np.inf, False
    other_starts = list(fitted.other_starts()) if isinstance(fitted, HasErrorLaw) else []
    for start in [fitted.estimate.point, *other_starts]:
        with np.errstate(all="ignore"):
            point = _project(objective, start, matrix, targets)
        reachable |= point is not None
        # Where the hypothesis is curved in the coordinates, search along its tangent and return.
        for _ in range(50):
            if point is None:
                break
            gradients = matrix @ objective.jacobian(point)
            across = np.linalg.qr((gradients / np.linalg.norm(gradients, axis=1, keepdims=True)).T)[
                0
            ]
            maxima = search(objective, point[None], constraints=across.T)
            if not maxima.converged[0]:
                break
            point = _project(objective, maxima.points[0], matrix, targets)
            if point is not None and np.allclose(point, maxima.points[0], 1e-9, 1e-9):
                if maxima.values[0] > highest:
                    best, highest = estimate_of(objective, maxima), maxima.values[0]
                break
    if not reachable:
        raise InputError(
            "The hypothesis puts a parameter outside its range or on its edge, where these tests "
            "don't hold. Compare with the simpler family by pmi.compare."
        )
    if best is None:
        raise FitError("The fit under the hypothesis did not converge. Fix the family's shapes.")
    return best


def _semidefinite_information(null: Estimate) -> tuple[str, Array]:
    objective = null.objective
    if (expected := expected_information(objective, null.point)) is not None:
        return "expected", expected
    return "empirical", empirical_information(objective, null.point, np.eye(objective.size))


def _score(information: Array, gradient: Array, free: Array) -> float:
    information = information[free][:, free]
    if not (np.diag(information) > 0).all():
        return np.nan
    sizes = np.sqrt(np.diag(information))
    curvatures, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
    if curvatures[0] < _SINGULAR:
        return np.nan
    return float(np.sum((gradient[free] / sizes @ axes) ** 2 / curvatures))
