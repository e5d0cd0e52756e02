"""A formula's group terms on the data: who is in which group, and what varies by group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import printable, quoted
from pminfluence._data import frames
from pminfluence._data.bars import Bar
from pminfluence._data.design import Design
from pminfluence._data.table_rules import TableRules
from pminfluence._data.variables import known_as, rounded_labels, tidied
from pminfluence._data.written import as_labels


@dataclass(frozen=True, eq=False)
class Groups:
    codes: Array
    levels: pd.DataFrame
    """A row for each group, with its value in each of the columns that make it."""

    @property
    def name(self) -> str:
        return ":".join(self.levels.columns)

    @property
    def labels(self) -> pd.Index:
        if self.levels.shape[1] == 1:
            return pd.Index(self.levels.iloc[:, 0], name=self.name)
        rows = list(self.levels.itertuples(False, None))
        joined = pd.Index([":".join(map(printable, row)) for row in rows], name=self.name)
        return joined if joined.is_unique else pd.Index(rows, name=self.name, tupleize_cols=False)

    def take(self, rows: Array) -> "Groups":
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        return Groups(codes, self.levels.iloc[present])

    def codes_of(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """For new rows: their groups, with -1 for a new one; and the mark of a missing label."""
        codes, missing, known = [], np.zeros(len(frame), bool), []
        for name, term_levels in self.levels.items():
            values = labels_in(frame, str(name))
            missing |= values.isna().to_numpy()
            fitted, levels = pd.factorize(term_levels)
            places, given = pd.factorize(values)
            found = pd.Index(levels).get_indexer(known_as(given, levels))
            codes.append(np.append(found, -1)[places])
            known.append(fitted)
        wanted = pd.MultiIndex.from_arrays(codes)
        return pd.MultiIndex.from_arrays(known).get_indexer(wanted), missing


@dataclass(frozen=True, eq=False)
class GroupTerm:
    """Effects that are correlated with each other, and with no others."""

    groups: Groups
    design: Design
    columns: list[int]
    """Its own, of the design's."""

    @property
    def matrix(self) -> Array:
        return self.design.matrix[:, self.columns]

    @property
    def slopes(self) -> list[str]:
        names = [self.design.names[j] for j in self.columns]
        return ["1" if name == "Intercept" else name for name in names]

    @property
    def effect_names(self) -> list[str]:
        return [f"{slope}|{self.groups.name}" for slope in self.slopes]

    @property
    def names(self) -> list[str]:
        """Its standard deviations, and then its correlations."""
        pairs = combinations(self.slopes, 2)
        correlations = [f"cor[{a},{b}|{self.groups.name}]" for a, b in pairs]
        return [*(f"sd[{name}]" for name in self.effect_names), *correlations]


def take_terms(terms: Sequence[GroupTerm], rows: Array) -> tuple[GroupTerm, ...]:
    taken = {term.groups: term.groups.take(rows) for term in terms}
    return tuple(replace(t, groups=taken[t.groups], design=t.design.take(rows)) for t in terms)


def labels_in(table: pd.DataFrame, name: str) -> pd.Series:
    """With a blank label missing."""
    values = as_labels(table, name)
    if frames.is_numeric(values):
        return values
    blank = [
        level for level in values.dropna().unique() if isinstance(level, str) and not level.strip()
    ]
    return values.mask(values.isin(blank)) if blank else values


def read_terms(
    bars: Sequence[Bar],
    designs: Sequence[Design],
    labels: Mapping[str, pd.Series],
    table_rules: TableRules,
) -> tuple[GroupTerm, ...]:
    """`labels` holds the fitted rows of the columns that make groups."""
    levels = {name: _levels(name, values, table_rules) for name, values in labels.items()}
    groupings: dict[frozenset[str], Groups] = {}
    terms = []
    for bar, design in zip(bars, designs):
        if (key := frozenset(bar.columns)) not in groupings:
            groupings[key] = _groups({name: levels[name] for name in bar.columns})
        if not design.names or design.offset_spec is not None:
            raise InputError(
                f"The group term by {quoted([groupings[key].name])} needs something that varies by "
                "group, and takes no offset. Write it like (1 | g), (x | g) or (0 + x | g)."
            )
        columns = list(range(len(design.names)))
        sets = [columns] if bar.is_correlated else [[j] for j in columns]
        terms += [GroupTerm(groupings[key], design, members) for members in sets]
    names = pd.Index([name for term in terms for name in term.effect_names])
    if names.has_duplicates:
        raise InputError(
            f"The effect {quoted(names[names.duplicated()])} is in the formula twice. A term such "
            "as (x | g) has an intercept of its own: for a slope alone write (0 + x | g)."
        )
    return tuple(terms)


def _levels(name: str, values: pd.Series, table_rules: TableRules) -> tuple[Array, Any]:
    if pd.api.types.infer_dtype(values) == "string":
        values = tidied(pd.Categorical(values), f"The column {quoted([name])}", table_rules)
    if note := rounded_labels(values):
        table_rules.note(note)
    codes, levels = pd.factorize(values, sort=True)
    levels = pd.Index(np.asarray(levels) if levels.dtype.kind != "M" else levels)
    # A gap turns a column of whole numbers into floats.
    if (
        levels.dtype.kind == "f"
        and (np.abs(levels) < frames.LONGEST_EXACT).all()
        and not (levels % 1).any()
    ):
        levels = levels.astype(int)
    return codes, levels


def _groups(columns: Mapping[str, tuple[Array, Any]]) -> Groups:
    (codes, _), *others = columns.values()
    for level_set, levels in others:
        codes = pd.factorize(codes * len(levels) + level_set, sort=True)[0]
    members = np.empty(codes.max() + 1, int)
    members[codes] = np.arange(len(codes))
    table = {name: levels[level_set[members]] for name, (level_set, levels) in columns.items()}
    return Groups(codes, pd.DataFrame(table))
