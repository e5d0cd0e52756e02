"""From a sample with group terms to its objective, refusing what the data can't estimate."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import scipy.linalg

from pminfluence._core.arrays import qr_triangle
from pminfluence._core.errors import InputError
from pminfluence._core.notes import fit_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._core.wording import counted, quoted
from pminfluence._data import frames
from pminfluence._data.group_terms import Groups, GroupTerm
from pminfluence._data.sample import Sample
from pminfluence._regression.coordinates import Coordinates
from pminfluence._regression.mixed.covariances import Covariance, Covariances
from pminfluence._regression.mixed.joint import MixedJoint
from pminfluence._regression.mixed.rows import ShiftedRows
from pminfluence._regression.solving import Problem, parameter_names
from pminfluence.distributions._symmetric import NormalLaw
from pminfluence.families._family import declaration_of

MOST_CORRELATED = 10
"""Their covariance already has 55 parameters."""


def groupings_in(terms: Sequence[GroupTerm]) -> list[Groups]:
    return list(dict.fromkeys(term.groups for term in terms))


def check_groups(problem: Problem) -> None:
    sample, family = problem.sample, problem.family
    if declaration_of(family).generator:
        raise InputError(
            f"The errors of {family} have one joint distribution, which takes no group effects. "
            f"Use {str(family).removeprefix('joint_')}, whose errors are independent."
        )
    if problem.method == "em":
        raise InputError(
            "method='em' is for regressions without group effects. The default, method='ml', finds "
            "the same maximum."
        )
    is_counted = sample.weights > 0
    is_plain = isinstance(declaration_of(family).form.law, NormalLaw) and (
        sample.precision is None or not np.ptp(sample.precision)
    )
    for term in sample.group_terms:
        _check_term(term, is_counted, is_plain)
    for a, b in combinations(sample.group_terms, 2):
        if set(a.slopes) & set(b.slopes) and _are_same(a.groups, b.groups):
            raise InputError(
                f"{quoted([a.groups.name])} and {quoted([b.groups.name])} make the same groups, so "
                "their effects can't be told apart. Leave one out."
            )


def _are_same(a: Groups, b: Groups) -> bool:
    if len(a.levels) != len(b.levels):
        return False
    as_b = np.empty(len(a.levels), int)
    as_b[a.codes] = b.codes
    return bool((as_b[a.codes] == b.codes).all())


def _check_term(term: GroupTerm, is_counted: Array, is_plain: bool) -> None:
    """`is_plain` says that the errors are normal, and that no precision tells them from effects."""
    groups, name = term.groups, quoted([term.groups.name])
    sizes = np.bincount(groups.codes[is_counted])
    if np.count_nonzero(sizes) < 2:
        raise InputError(
            f"{name} has only one group, so the variance between groups has no estimate. Name a "
            "column that varies, or leave the term out."
        )
    if len(term.columns) > MOST_CORRELATED:
        raise InputError(
            f"The term by {name} has {len(term.columns):,} correlated effects in each group, and "
            f"the limit is {MOST_CORRELATED}. For an effect of each level of a within g, write "
            "(1 | g/a)."
        )
    if sizes.max() > 1:
        return
    values = groups.levels.iloc[:, 0]
    is_number = groups.levels.shape[1] == 1 and frames.is_numeric(values)
    if is_number and (is_plain or values.dtype.kind == "f"):
        raise InputError(
            f"{name} is a number that differs in every row, so each group has one row. After the "
            "bar comes the column that says who or what was measured. For a slope that varies by "
            "group, write (x | g)."
        )
    if is_plain and not np.ptp(term.matrix, axis=0).all():
        raise InputError(
            f"Each group of {name} has one row, so under normal errors its effect can't be told "
            "from the row's error. Name a column whose values repeat, or leave the term out."
        )


def single_row_caveats(sample: Sample) -> list[Note]:
    return [
        fit_notes.groups_of_one_row(groups.name)
        for groups in groupings_in(sample.group_terms)
        if len(groups.levels) == len(groups.codes)
    ]


def joint_of(problem: Problem, coordinates: Coordinates) -> MixedJoint:
    sample, terms = problem.sample, problem.sample.group_terms
    names = parameter_names(sample, problem.family)
    fixed = names[: -sum(len(term.names) for term in terms)]
    rows = ShiftedRows(fixed, coordinates, sample.response, sample.weights, sample.groups)
    shares = coordinates.basis.sharpened(sample.weights / sample.weights.sum(), 2)
    whitenings = [_whitening(term, shares) for term in terms]
    unit, groupings = coordinates.basis.unit, groupings_in(terms)
    covariances = Covariances(
        [Covariance(unit * whitening) for whitening in whitenings], coordinates.size
    )
    columns = np.vstack([whitening.T @ term.matrix.T for term, whitening in zip(terms, whitenings)])
    groups = [term.groups for term in terms for _ in term.columns]
    codes = np.array([grouping.codes for grouping in groups])
    return MixedJoint(
        names, rows, covariances, columns, codes, np.array([*map(groupings.index, groups)])
    )


def _whitening(term: GroupTerm, shares: Array) -> Array:
    matrix = term.matrix * np.sqrt(shares)[:, None]
    triangle, sizes = qr_triangle(matrix), np.linalg.norm(matrix, axis=0)
    if len(triangle) < len(sizes) or (np.abs(np.diag(triangle)) <= 1e-12 * sizes).any():
        raise InputError(
            f"Of the {counted(len(sizes), 'column')} that vary by {quoted([term.groups.name])} "
            f"({quoted(term.slopes)}), one is 0 or a combination of the others. Take it out of the "
            "term."
        )
    triangle *= np.sign(np.diag(triangle))[:, None]
    return scipy.linalg.solve_triangular(triangle, np.eye(len(sizes)))
