"""The likelihood over a grid of fixed shapes."""

from concurrent.futures import Executor
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.checks import unknown
from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes import fit_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.runner import Runner
from pminfluence._core.threads import keeps_settings
from pminfluence._fitting.fit import Fit
from pminfluence._fitting.fitted import criterion_of
from pminfluence._regression.fitted import FittedRegression, as_regression
from pminfluence._regression.solving import Problem
from pminfluence.families._family import Family, shapes_of, with_shapes


@keeps_settings
def profile_shape(
    fit: Fit, *, executor: Executor | None = None, progressbar: bool = True, **grid: Any
) -> pd.DataFrame:
    """Refit with the family's shapes fixed at each point of a grid.

    Parameters
    ----------
    fit : Fit
    **grid
        Values for one shape or several, such as ``nu=[2, 3, 4], q=[3, 5]``. Every combination is
        fitted, and other shapes stay as they are in ``fit``.
    executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    pandas.DataFrame
        ``loglik``, ``aic`` and ``bic``, indexed by the shapes, best first. Fixed shapes are not
        counted as parameters.

    Examples
    --------
    >>> data = pmi.load_dataset("salinity")
    >>> fit = pmi.fit("salinity ~ lag + discharge", data, "student_t(nu=4)")
    >>> pmi.profile_shape(fit, nu=[3, 30], progressbar=False)["loglik"].round(1).tolist()
    [-44.8, -45.6]
    """
    fitted = as_regression(fit, "profile_shape", "build it once for each value")
    shapes = shapes_of(fitted.family)
    if not shapes:
        raise InputError(f"{fitted.family} has no shapes. Fit a family such as student_t.")
    for name in grid.keys() - shapes.keys():
        raise unknown("shape", name, shapes)
    axes = {name: list(dict.fromkeys(np.ravel(values).tolist())) for name, values in grid.items()}
    points = list(product(*axes.values()))
    if not grid or not points:
        raise InputError(f"Give values for a shape, such as {next(iter(shapes))}=[2, 3, 4].")
    families = [with_shapes(fitted.family, dict(zip(axes, point))) for point in points]
    rows = Runner(executor, progressbar).map(
        _criteria, (type(fitted), fitted.problem), families, "Profiling"
    )
    index = pd.MultiIndex.from_tuples(points, names=list(axes))
    table = pd.DataFrame(
        rows, index if len(axes) > 1 else index.get_level_values(0), ["loglik", "aic", "bic"]
    )
    if len(failed := table.index[table["loglik"].isna()]):
        warn(fit_notes.grid_points_without_fit(failed))
    return table.sort_values("bic", kind="stable")


def _criteria(
    shared: tuple[type[FittedRegression], Problem], family: Family
) -> tuple[float, float, float]:
    kind, problem = shared
    try:
        fit = kind.of(replace(problem, family=family, priors=None))
    except FitError:
        return np.nan, np.nan, np.nan
    return fit.loglik, criterion_of(fit, "aic"), criterion_of(fit, "bic")
