"""What `diagnose` was asked for."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pminfluence._core.arrays import Array
from pminfluence._core.notes import Note, needs_a_fit, optional
from pminfluence._core.runner import Runner
from pminfluence._data.cases import Grouping
from pminfluence._posterior.claims import Claim
from pminfluence._posterior.quantities import Choice
from pminfluence._results.verdict import Rule

MOST_COEFFICIENTS = 30
"""That are checked for resting on a few cases."""
MOST_AGAINST_A_CLAIM = 10
"""Units. More can't be named in a sentence, and claim_influence seeks them."""
SEARCH_SEED = 0
"""For the searches and side figures, so that the user's seed can't change what is named."""


def search_stream(*part: object) -> np.random.Generator:
    return _stream(SEARCH_SEED, part)


def _stream(seed: int, part: tuple[object, ...]) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(repr(part).encode())])


def few_cases(counted: Array) -> int | None:
    """Up to how many cases a conclusion is said to rest on: a twentieth, and five at most."""
    most = int(np.clip(np.count_nonzero(counted) // 20, 1, 5))
    return most if most < np.count_nonzero(counted) else None


@dataclass(frozen=True, eq=False)
class Settings:
    rule: Rule
    is_default_rule: bool
    by: Any
    quantities: Choice
    seed: int
    runner: Runner
    claim: Claim | None = None

    def stream(self, *part: object) -> np.random.Generator:
        """The random numbers of one part, so that no change in another alters its figures."""
        return _stream(self.seed, part)

    @contextmanager
    def calibrating(self, notes: list[Note]) -> Iterator[None]:
        """Calibration is optional, unless the user asked for it by a rule of their own."""
        if not self.is_default_rule:
            yield
            return
        lacking = Note("What is surprising is unchecked, so nothing is flagged.")
        with optional(notes, lacking), needs_a_fit():
            yield

    def bys(self, groupings: Callable[[], dict[str, Grouping]]) -> dict[str | None, Any]:
        """A `by` for the report itself, under None; and unless the user gave one, each grouping."""
        bys: dict[str | None, Any] = {None: self.by}
        if self.by is None:
            bys.update(groupings().items())
        return bys
