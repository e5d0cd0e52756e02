"""The Goldfeld–Quandt test."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pminfluence._core.checks import check_choice, check_count
from pminfluence._core.errors import InputError
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array
from pminfluence._core.wording import named
from pminfluence._fitting.fit import Fit
from pminfluence._regression.fitted import as_regression


class GoldfeldQuandt(NamedTuple):
    """What ``goldfeld_quandt`` returns.

    Attributes
    ----------
    statistic : float
        The upper half's residual variance over the lower half's.
    p_value : float
    """

    statistic: float
    p_value: float


@keeps_settings
def goldfeld_quandt(
    fit: Fit, order_by: Any, *, alternative: str = "increasing", drop: int = 0
) -> GoldfeldQuandt:
    """Test whether the errors' variance changes along a variable.

    Each half is fitted by least squares on the whole design, without the fit's restrictions or
    scale groups. The p-value assumes normal errors.

    Parameters
    ----------
    fit : Fit
        An uncensored regression.
    order_by : column name or array
    alternative : {"increasing", "decreasing", "two-sided"}
    drop : int, default 0
        The number of cases in the middle to leave out.

    Returns
    -------
    GoldfeldQuandt

    References
    ----------
    Goldfeld and Quandt (1965). Some tests for homoscedasticity. JASA 60.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> round(pmi.goldfeld_quandt(fit, "discharge").p_value, 2)
    0.32
    """
    fitted = as_regression(fit, "goldfeld_quandt", "plot the residuals")
    check_choice("alternative", alternative, ("increasing", "decreasing", "two-sided"))
    check_count("drop", drop, 0)
    sample, keys = fitted.problem.sample, fitted.column(order_by, "order_by")
    if sample.response.is_censored or sample.group_terms:
        raise InputError(
            "The Goldfeld–Quandt test needs independent, uncensored responses. Fit with scale_by= "
            "instead, and test 'sigma[a] = sigma[b]' with hypothesis_test."
        )
    if (missing := keys.isna().to_numpy()).any():
        raise InputError(f"order_by is missing for {named('case', sample.labels[missing])}.")
    order = np.asarray(keys.array.argsort(kind="stable"))
    order = order[fitted.counted[order]]
    half = max(len(order) - drop, 0) // 2
    weights = sample.weights * (1.0 if sample.precision is None else sample.precision)
    values = sample.response.values - sample.design.offset

    def variance(rows: Array) -> tuple[float, int]:
        roots = np.sqrt(weights[rows])
        design, response = sample.design.matrix[rows], values[rows] * roots
        sizes = np.linalg.norm(design, axis=0)
        design = design / np.where(sizes > 0, sizes, 1.0) * roots[:, None]
        solution, _, rank, _ = np.linalg.lstsq(design, response)
        squares = np.sum((response - design @ solution) ** 2)
        if len(rows) <= rank or squares <= 1e-26 * (response @ response):
            raise InputError(
                f"A half of {len(rows)} cases is fitted exactly, so it has no variance. Use more "
                "cases, or fewer terms."
            )
        return squares / (len(rows) - rank), int(len(rows) - rank)

    (lower, lower_df), (upper, upper_df) = variance(order[:half]), variance(order[half + drop :])
    law, ratio = stats.f(upper_df, lower_df), upper / lower
    tails = {"increasing": law.sf(ratio), "decreasing": law.cdf(ratio)}
    return GoldfeldQuandt(float(ratio), float(tails.get(alternative, 2 * min(tails.values()))))
