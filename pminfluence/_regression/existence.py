"""Recognises data that admit no maximum, and names the reason."""

import numpy as np
import scipy.optimize

from pminfluence._core.arrays import weighted_gram
from pminfluence._core.errors import InputError, NoMaximumError
from pminfluence._core.types import Array
from pminfluence._core.wording import counted, named, quoted
from pminfluence._data.sample import Sample
from pminfluence._regression.basis import Basis

_GLANCE = 500
"""So many rows beyond the number of columns usually settle a question at once."""


def check_enough_cases(sample: Sample, n_params: int) -> None:
    weighted = sample.weights > 0
    n_cases = int(np.count_nonzero(weighted))
    if n_cases < max(n_params, 2):
        raise InputError(
            f"There are fewer cases than parameters: {counted(n_cases, 'case')} for "
            f"{counted(n_params, 'parameter')}. Use more data or a smaller model."
        )
    if not _pinned(sample).any():
        raise InputError(
            "Every case is censored, so the scale can't be estimated. Check that the limits are "
            "the right way round, and on the scale of the formula's response."
        )


def _pinned(sample: Sample) -> Array:
    """The cases that bound their location on both sides."""
    return (np.abs(sample.response.kinds) != 1) & (sample.weights > 0)


def check_finite_coefficients(sample: Sample, basis: Basis) -> None:
    """A direction that moves only censored cases, all further past their limits, has no end."""
    pinned, columns = _pinned(sample), basis.sharpened(basis.columns)
    if not len(columns) or not sample.response.is_censored:
        return
    for rows in (slice(len(columns) + _GLANCE), slice(None)):
        sizes, axes = np.linalg.eigh(weighted_gram(columns[:, rows], pinned[rows]))
        loose = axes[:, sizes < 1e-12 * pinned[rows].sum() + 1e-300]
        if not loose.size:
            return
    one_sided = ~pinned & (sample.weights > 0)
    gains = (loose.T @ columns[:, one_sided] * sample.response.kinds[one_sided]).T
    gains[np.abs(gains) < 1e-7] = 0.0
    solution = scipy.optimize.linprog(
        -gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1)
    )
    if not solution.success or solution.fun > -1e-5:
        return
    moved = np.flatnonzero(one_sided)[gains @ solution.x > 1e-7]
    moves = np.abs(basis.axes @ loose @ solution.x) * np.linalg.norm(sample.design.matrix, axis=0)
    coefficients = [
        name for name, move in zip(sample.design.names, moves) if move > 1e-6 * moves.max()
    ]
    raise NoMaximumError(
        f"The estimate of {quoted(coefficients)} is infinite, because {_describe(sample, moved)} "
        "are all censored. Merge or drop that level, or use method='map'."
    )


def _describe(sample: Sample, rows: Array) -> str:
    cases = named("case", sample.labels[rows])
    for name, values in sample.design.variables.items():
        levels = values.iloc[rows].unique()
        if len(levels) <= 3 and (values.isin(levels) & (sample.weights > 0)).sum() == len(rows):
            return f"the cases where {quoted([name])} is {quoted(levels)} ({cases})"
    return f"the cases that inform it ({cases})"


def check_scales(sample: Sample, basis: Basis) -> None:
    """A scale whose cases can all be fitted exactly goes to 0, and the likelihood to infinity."""
    response, pinned = sample.response, _pinned(sample)
    for group, name in enumerate(sample.scale_names):
        member = sample.weights > 0
        if sample.groups is not None:
            member &= sample.groups == group
        rows = np.flatnonzero(member & pinned)
        if sample.levels and len(rows) < 2:
            raise NoMaximumError(
                f"The group {quoted([sample.levels[group]])} is too small to have a scale: it has "
                f"{counted(len(rows), 'uncensored case')}. Merge it with another, or drop "
                "scale_by=."
            )
        if response.widths[rows].any():
            continue
        for chosen in (rows[: len(basis.columns) + _GLANCE], rows):
            residuals = response.values[chosen] - basis.anchor[chosen]
            gamma = np.linalg.lstsq(basis.columns[:, chosen].T, residuals, rcond=1e-10)[0]
            rounding = (
                1e-12 * basis.unit * residuals.any() + 1e-14 * np.abs(response.values[chosen]).max()
            )
            if np.abs(residuals - gamma @ basis.columns[:, chosen]).max() > rounding:
                break
        else:
            beyond = (basis.anchor + gamma @ basis.columns - response.values) * response.kinds
            if (beyond[member & ~pinned] >= -rounding).all():
                raise _exact_fit(sample, group, name, len(rows))


def _exact_fit(sample: Sample, group: int, name: str, size: int) -> NoMaximumError:
    consequence = f"so {quoted([name])} goes to 0 and the likelihood is unbounded"
    if sample.levels:
        return NoMaximumError(
            f"The {size:,} cases of the group {quoted([sample.levels[group]])} can be fitted "
            f"exactly, {consequence}. Merge the group with another, or drop scale_by=."
        )
    return NoMaximumError(
        f"The formula fits the response exactly (a perfect fit), {consequence}. Check whether the "
        "response is constant, or is computed from the covariates."
    )
