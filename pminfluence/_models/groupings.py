"""Which cases each of a model's effects touches, and the groupings that follow.

It is found by moving the effects and seeing which terms change, so it holds however the model is
written. Only where effects are tied together, as by a zero sum, are its index arrays read.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pminfluence._core.arrays import Array, Tensor, membership, ranks_within
from pminfluence._core.compat import INDEXING_BY_ARRAYS
from pminfluence._core.wording import Noun
from pminfluence._data.cases import Grouping
from pminfluence._models.case_model import CaseModel, Effects
from pminfluence._models.parameters import axis_labels, whole_variable

_NONE, _SEVERAL = -1, -2
"""In place of the one group on whose effects a term depends."""
_FEWEST_GROUPS = 3
"""Two levels are a contrast, and to leave one out says nothing of a population."""
_MOST_ONE_BY_ONE = 200
"""Up to so many effects are moved one at a time, a pass each, to find cases in two groups."""
_MOST_EFFECTS = 60
"""In a unit. Beyond that no normal law is near enough to theirs to weight the draws by."""


@dataclass(frozen=True, eq=False)
class _Axis:
    """One of a variable's axes, whose slices are groups' effects."""

    variable: int
    slices: Array | None
    """Of each of its coordinates, or None if a transform has mixed them."""
    labels: pd.Index
    members: Array
    """As in a `Grouping`, but by the slices' numbers."""


class Structure:
    def __init__(self, model: CaseModel, effects: Sequence[str], point: Array) -> None:
        """`point` is any one at which the effects matter, such as a draw."""
        self._model, self._graph, self._point = model, model.graph, point
        self._effects = [
            j
            for j, rv in enumerate(self._graph.rvs)
            if rv.name in effects and not rv.name.endswith("_unobserved")
        ]
        self._names, self._known = list(self._graph.variables), dict[int, _Axis | None]()

    @cached_property
    def groupings(self) -> dict[str, Grouping]:
        """By the effects, by a dimension that observed variables share, and by a matrix's axes."""
        axes: dict[str, list[_Axis]] = {}
        for axis in filter(None, map(self._axis, self._effects)):
            axes.setdefault(self._name(axis), []).append(axis)
        candidates = {}
        for name, (first, *others) in axes.items():
            grouping = Grouping.of(
                first.labels, _union([axis.members for axis in (first, *others)])
            )
            candidates[name] = replace(
                grouping, noun=None if first.labels.name else Noun("group", name)
            )
        by_name: dict[str, Grouping] = {}
        for name, grouping in (
            candidates | self._shared_dimensions(candidates) | self._of_a_matrix(candidates)
        ).items():
            is_new = not any(grouping.has_the_groups_of(other) for other in by_name.values())
            if is_new and len(grouping.labels) >= _FEWEST_GROUPS and not self._is_process(grouping):
                by_name[name] = grouping
        return by_name

    def _is_process(self, grouping: Grouping) -> bool:
        """Values that are tied together, one for each case, make no groups."""
        is_by_case = grouping.is_partition and len(grouping.labels) == self._model.n_cases
        return is_by_case and self._among(self._effects, grouping.members[:, 0]) is None

    def _name(self, axis: _Axis) -> str:
        rv = self._graph.rvs[axis.variable]
        name = (
            axis.labels.name or self._graph.scaled_forms.get(rv.name) or self._names[axis.variable]
        )
        return str(name).removesuffix("__factor_dim")

    def _of_a_matrix(self, by_effects: dict[str, Grouping]) -> dict[str, Grouping]:
        graph, by_name = self._graph, {}
        if graph.is_several or len(graph.case_shape) != 2 or graph.probe:
            return {}
        name = whole_variable(graph.model, graph.response)[0]
        axes = axis_labels(graph.model, name, graph.case_shape)
        for word, labels, codes in zip(("row", "column"), axes, np.indices(graph.case_shape)):
            grouping = Grouping.of(labels, codes.ravel()[self._rows])
            noun = None if labels.name else Noun(word, name)
            by_name[str(labels.name or f"{word}s of {name}")] = replace(grouping, noun=noun)
        return {name: grouping for name, grouping in by_name.items() if name not in by_effects}

    def _dims(self, name: str) -> tuple[str, ...]:
        return tuple(self._graph.model.named_vars_to_dims.get(name) or ())

    @cached_property
    def variables_of_groups(self) -> list[int]:
        """Whatever lies along a grouping's dimension belongs to its groups, whatever its prior."""
        by_effects = filter(None, map(self._axis, self._effects))
        variables = [axis.variable for axis in by_effects if self._name(axis) in self.groupings]
        dims = {*self.groupings, *(f"{name}__factor_dim" for name in self.groupings)}
        along = [j for j, name in enumerate(self._names) if dims.intersection(self._dims(name))]
        return sorted({*variables, *along, *filter(self._has_a_grouping, range(len(self._names)))})

    def _has_a_grouping(self, variable: int) -> bool:
        """Whether it has a value for each group of some grouping, which enters that group alone."""
        shape = self._graph.variables[self._names[variable]]
        fitting = [x for x in self.groupings.values() if len(x.labels) in shape]
        if not fitting or (axis := self._axis(variable)) is None:
            return False
        return any(map(Grouping.of(axis.labels, axis.members).has_the_groups_of, fitting))

    def _shared_dimensions(self, by_effects: dict[str, Grouping]) -> dict[str, Grouping]:
        graph, by_name = self._graph, {}
        wholes = [whole_variable(graph.model, member) for member in graph.members]
        all_dims = [dim for name, _ in wholes for dim in self._dims(name) if dim]
        for dim in dict.fromkeys(all_dims):
            codes, labels = [], []
            for (name, is_observed), shape in zip(wholes, graph.member_shapes):
                whole = shape if is_observed is None else is_observed.shape
                slice_of_cell = np.full(whole, _NONE)
                if dim in (dims := self._dims(name)[: len(whole)]):
                    slice_of_cell = np.indices(whole)[dims.index(dim)]
                    labels.append(axis_labels(graph.model, name, whole)[dims.index(dim)])
                codes.append(
                    slice_of_cell.ravel() if is_observed is None else slice_of_cell[is_observed]
                )
            if len(labels) > 1 and dim not in by_effects:
                by_name[dim] = Grouping.of(labels[0], np.concatenate(codes)[self._rows])
        return by_name

    @property
    def _rows(self) -> Array:
        return self._model.objective.rows

    def _axis(self, variable: int) -> _Axis | None:
        if variable not in self._known:
            self._known[variable] = next(self._axes(variable), None)
        return self._known[variable]

    def _axes(self, variable: int) -> Iterator[_Axis]:
        """The longest first."""
        graph, name = self._graph, self._names[variable]
        shape, places = graph.variables[name], graph.coordinates_of(variable)
        if not graph.rvs[variable].dtype.startswith("float"):
            return
        for axis in np.argsort(shape, kind="stable")[::-1].tolist():
            slices = np.indices(shape)[axis] if places.shape == shape else None
            touched = np.full(self._model.n_cases, _SEVERAL)
            if slices is not None:
                touched = self._owners(self._with_children(self._codes({variable: slices})))[0]
            members = touched[:, None]
            if (touched < 0).any():
                members = self._completed(variable, axis, slices, touched)
            if (members != _SEVERAL).all() and len(np.unique(members[members >= 0])) > 1:
                labels = axis_labels(graph.model, name, shape)[axis]
                yield _Axis(variable, slices, labels, members)

    def _completed(self, variable: int, axis: int, slices: Array | None, touched: Array) -> Array:
        """A case seems to have no group where its slope's predictor is 0, and to have several
        where the effects are tied together. The model's indexes tell.
        """
        indexed = self._by_indexes(variable, axis)
        is_known = touched >= 0
        if indexed is not None and (indexed[is_known] == touched[is_known, None]).any(axis=1).all():
            return indexed
        if slices is None or (touched != _SEVERAL).all() or slices.max() >= _MOST_ONE_BY_ONE:
            return touched[:, None]
        each = np.arange(slices.max() + 1)[:, None] == self._codes({variable: slices})
        changed = self._changes(each)[0]
        if changed.sum(axis=0).max() > 2 or len(each) <= 4:
            return touched[:, None]
        return _union(
            [np.where(is_changed, j, _NONE)[:, None] for j, is_changed in enumerate(changed)]
        )

    def _by_indexes(self, variable: int, axis: int) -> Array | None:
        graph, pieces = self._graph, []
        size = graph.variables[self._names[variable]][axis]
        for member, shape in zip(graph.members, graph.member_shapes):
            indexes = [
                index.reshape(-1, 1) % size
                for index in _indexes(graph.model, member, graph.rvs[variable], axis, shape)
                if -size <= index.min() and index.max() < size
            ]
            pieces.append(_union(indexes) if indexes else np.full((int(np.prod(shape)), 1), _NONE))
        width = max(piece.shape[1] for piece in pieces)
        filled = [np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=-1) for x in pieces]
        members = np.vstack(filled)[self._rows]
        return members if (members >= 0).any() else None

    def _codes(self, groups: dict[int, Array]) -> Array:
        """Each coordinate's group, from those of some variables."""
        codes = np.full(len(self._point), _NONE)
        for variable, units in groups.items():
            codes[self._graph.coordinates_of(variable)] = units
        return codes

    def _changes(self, moved: Array, nudges: Array | None = None) -> list[Array]:
        """For each row of marks on the coordinates, which terms change when those are moved: of the
        cases, of the rest of the likelihood, and of each variable's prior.
        """
        if nudges is None:
            nudges = np.random.default_rng(0).uniform(0.05, 0.15, len(self._point))
        with np.errstate(all="ignore"):
            points = self._point + np.vstack([0 * nudges, moved * nudges])
            cases, rest, priors = self._model.terms(points)
        return [~np.isclose(x[1:], x[0], 1e-13, 0, equal_nan=True) for x in (cases, rest, *priors)]

    def _owners(self, codes: Array, nudges: Array | None = None) -> list[Array]:
        """The group on which each term depends. Moving the groups by the bits of their numbers
        spells that out, in a few passes however many they are.
        """
        shifts = np.arange(max(int(codes.max()).bit_length(), 1))[:, None]
        bits, changes = ((codes >> shifts) & 1) == 1, []
        for changed in self._changes(np.vstack([bits, ~bits]) & (codes >= 0), nudges):
            ones, zeros = np.split(changed, 2)
            owners = np.where(changed.any(axis=0), (ones << shifts).sum(axis=0), _NONE)
            changes.append(np.where((ones & zeros).any(axis=0), _SEVERAL, owners))
        return changes

    def _with_children(self, codes: Array) -> Array:
        """A centred class's prior depends on its school's effect, and so it is the school's too."""
        codes = codes.copy()
        for variable, owners in enumerate(self._owners(codes)[2:]):
            places = self._graph.coordinates_of(variable)
            is_child = (codes[places] < 0).all() and (owners >= 0).any()
            is_by_slice = places.ndim and len(owners) in np.cumprod(places.shape)
            if is_child and is_by_slice and (owners != _SEVERAL).all():
                codes[places.reshape(len(owners), -1)] = owners[:, None]
                return self._with_children(codes)
        return codes

    def effects_of(self, units: Array) -> Effects | None:
        """For the unit of each case. None if no variable is nested in those units."""
        return self._among(sorted({*self._effects, *self.variables_of_groups}), units)

    @cached_property
    def own_discrete(self) -> Effects | None:
        """A variable that gives each row a class or an indicator, which enters that row alone."""
        graph, rows = self._graph, np.arange(self._model.n_cases)
        for j, rv in enumerate(graph.rvs):
            places, law = graph.coordinates_of(j).ravel(), getattr(rv.owner.op, "name", "")
            if law not in ("bernoulli", "categorical") or len(places) != len(rows):
                continue
            count = 2 if law == "bernoulli" else graph.shape_of(rv.owner.inputs[-1])[-1]
            codes = self._codes({j: rows.reshape(graph.coordinates_of(j).shape)})
            nudges = np.zeros(len(codes))
            nudges[places] = (self._point[places] + 1) % count - self._point[places]
            if self._are_independent(codes, rows, nudges):
                terms = self._model.terms(self._point[None])[2]
                owners = [
                    rows if i == j else np.full(x.shape[1], _NONE) for i, x in enumerate(terms)
                ]
                marks = membership(rows, len(rows)), membership(np.concatenate(owners), len(rows))
                return Effects(places[:, None], *marks, count)
        return None

    def _among(self, variables: Sequence[int], units: Array) -> Effects | None:
        codes = self._codes({})
        for axis in filter(None, map(self._axis, variables)):
            if axis.slices is None or axis.members.shape[1] > 1:
                continue
            slices, is_touched = axis.members[:, 0], axis.members[:, 0] >= 0
            unit_of_slice = np.full(len(axis.labels), _NONE)
            unit_of_slice[slices[is_touched]] = units[is_touched]
            if (unit_of_slice[slices] == units)[is_touched].all():
                nested = self._with_children(
                    self._codes({axis.variable: unit_of_slice[axis.slices]})
                )
                if (nested >= 0).any() and self._are_independent(nested, units):
                    codes = np.maximum(codes, nested)
        return self._gathered(codes, units) if (codes >= 0).any() else None

    def _are_independent(self, codes: Array, units: Array, nudges: Array | None = None) -> bool:
        """Whether each unit's effects enter only its own cases and their own priors."""
        cases, rest, *priors = self._owners(codes, nudges)
        if not ((cases == _NONE) | (cases == units)).all() or (rest != _NONE).any():
            return False
        for variable, owners in enumerate(priors):
            variable_codes = codes[self._graph.coordinates_of(variable)]
            if (owners == _SEVERAL).any() or ((variable_codes < 0).all() and (owners >= 0).any()):
                return False
        return nudges is not None or bool(self._graph.is_continuous[codes >= 0].all())

    def _gathered(self, codes: Array, units: Array) -> Effects | None:
        places, count = np.flatnonzero(codes >= 0), int(units.max()) + 1
        ranks = ranks_within(codes[places])
        if ranks.max() >= _MOST_EFFECTS:
            return None
        coordinates = np.full((count, ranks.max() + 1), _NONE)
        coordinates[codes[places], ranks] = places
        priors = np.concatenate(self._owners(codes)[2:])
        return Effects(coordinates, membership(units, count), membership(priors, count))


def _union(members: Sequence[Array]) -> Array:
    """Each case's groups, each of them once."""
    groups = np.hstack(members)
    groups = -np.sort(-groups, axis=1)
    groups[:, 1:][groups[:, 1:] == groups[:, :-1]] = _NONE
    groups = -np.sort(-groups, axis=1)
    return groups[:, : max(int((groups >= 0).sum(axis=1).max()), 1)]


def _indexes(
    model: Any, member: Tensor, rv: Tensor, axis: int, shape: tuple[int, ...]
) -> Iterator[Array]:
    """The arrays of that shape by which the observed variable picks from what `rv` makes."""
    free = model.free_RVs
    for x in ancestors(member.owner.inputs, blockers=free):
        if not x.owner or not isinstance(x.owner.op, INDEXING_BY_ARRAYS):
            continue
        table, *indexes = x.owner.inputs
        if rv not in set(ancestors([table], blockers=free)):
            continue
        arrays = [data for index in indexes if (data := _data_behind(index, shape)) is not None]
        if arrays:
            yield arrays[axis if len(arrays) == rv.ndim else 0]


def _data_behind(index: Tensor, shape: tuple[int, ...]) -> Array | None:
    """Through casts and the like, but not through arithmetic on several arrays."""
    while index.owner and len(index.owner.inputs) == 1:
        index = index.owner.inputs[0]
    values = index.get_value() if hasattr(index, "get_value") else getattr(index, "data", None)
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.shape == shape:
        return values
    return None
