"""Linear restrictions Rβ = r, solved for the coefficients left free."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data.equations import Terms, equations
from pminfluence._data.table_rules import TableRules

_ROUNDING = 1e-10
"""What elimination leaves of a zero, relative to the numbers that cancelled."""


@dataclass(frozen=True, eq=False)
class Restrictions:
    """The independent restrictions, and their solution β = offset + null_space · β[free]."""

    matrix: Array
    targets: Array
    texts: tuple[str, ...]
    offset: Array
    null_space: Array
    free: Array

    def __len__(self) -> int:
        return len(self.texts)


def read_restrictions(
    given: Any,
    names: Sequence[str],
    keep_free: Collection[str] = (),
    kind: str = "restriction",
    terms: Terms | None = None,
    table_rules: TableRules | None = None,
) -> Restrictions:
    """Redundant restrictions are dropped. `keep_free` names are solved for as a last resort."""
    rows = equations(given, names, kind, terms or {}, table_rules or TableRules())
    size = len(names)
    reluctance = np.array([1e-6 if name in keep_free else 1.0 for name in names])
    reduced: dict[int, Array] = {}
    kept: list[tuple[str, Array]] = []
    for text, original in rows:
        row, magnitude = original.copy(), np.abs(original)
        for pivot, earlier in reduced.items():
            magnitude = magnitude + np.abs(row[pivot] * earlier)
            row = row - row[pivot] * earlier
        row[np.abs(row) <= _ROUNDING * magnitude] = 0.0
        if not row[:-1].any():
            if row[-1]:
                against = (
                    f" It contradicts {quoted(t for t, _ in kept)}." if original[:-1].any() else ""
                )
                raise InputError(
                    f"The {kind} {quoted([text])} cannot hold.{against} Correct or remove it."
                )
            continue
        pivot = size - 1 - int(np.argmax((np.abs(row[:-1]) * reluctance)[::-1]))
        row = row / row[pivot]
        for other, earlier in reduced.items():
            updated = earlier - earlier[pivot] * row
            reduced[other] = np.where(np.abs(updated) <= _ROUNDING * np.abs(earlier), 0.0, updated)
        reduced[pivot] = row
        kept.append((text, original))

    free = np.array([i for i in range(size) if i not in reduced], dtype=int)
    offset, null_space = np.zeros(size), np.eye(size)[:, free]
    for pivot, row in reduced.items():
        offset[pivot], null_space[pivot] = row[-1] + 0.0, 0.0 - row[free]
    system = np.array([row for _, row in kept]).reshape(len(kept), size + 1)
    texts = tuple(text for text, _ in kept)
    return Restrictions(system[:, :-1], system[:, -1], texts, offset, null_space, free)
