"""What `diagnose` was asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pminfluence._core import budget
from pminfluence._core.notes.note import Note
from pminfluence._core.notes.optional import Cause, needs_a_fit, optional
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array
from pminfluence._data.grouping import Grouping
from pminfluence._posterior.claim_quantities import Claim
from pminfluence._posterior.quantities import Choice
from pminfluence._results.verdict import Rule

MOST_COEFFICIENTS = 30
"""That are checked for resting on a few cases."""
MOST_AGAINST_A_CLAIM = 10
"""Units. More can't be named in a sentence, and claim_influence seeks them."""
SEARCH_SEED = 0
"""For the searches and side figures, so that the user's seed can't change what is named."""


def few_cases(counted: Array) -> int | None:
    """Up to how many cases a conclusion is said to rest on: a twentieth, and five at most."""
    most = int(np.clip(np.count_nonzero(counted) // 20, 1, 5))
    return most if most < np.count_nonzero(counted) else None


@dataclass(frozen=True, eq=False)
class Settings:
    rule: Rule
    may_fall_back: bool
    by: Any
    quantities: Choice
    rng: np.random.Generator
    runner: Runner
    claim: Claim | None = None
    work: float = budget.MODE_ALONE
    """What the mode's simulations, refits and integrals may cost, in an objective's units."""

    @contextmanager
    def calibrating(self, notes: list[Note], lacking: Callable[[Cause], Note]) -> Iterator[None]:
        """Calibration is optional, unless the user asked for it by a rule of their own."""
        if not self.may_fall_back:
            yield
            return
        with optional(notes, lacking), needs_a_fit():
            yield

    def bys(self, groupings: Callable[[], dict[str, Grouping]]) -> dict[str | None, Any]:
        """A `by` for the report itself, under None; and unless the user gave one, each grouping."""
        bys: dict[str | None, Any] = {None: self.by}
        if self.by is None:
            bys.update(groupings().items())
        return bys
