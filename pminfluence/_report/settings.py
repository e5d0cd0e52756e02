"""What `diagnose` was asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pminfluence._fitting.refits import Runner
from pminfluence._fitting.subject import Subject
from pminfluence._influence.units import Grouping
from pminfluence._influence.verdict import Rule
from pminfluence._notes.note import Note
from pminfluence._notes.optional import Cause, needs_a_fit, optional
from pminfluence._posterior.quantities import Choice


@dataclass(frozen=True, eq=False)
class Settings:
    rule: Rule
    may_fall_back: bool
    by: Any
    quantities: Choice
    rng: np.random.Generator
    runner: Runner

    @contextmanager
    def calibrating(self, notes: list[Note], lacking: Callable[[Cause], Note]) -> Iterator[None]:
        """Calibration is optional, unless the user asked for it by a rule of their own."""
        if not self.may_fall_back:
            yield
            return
        with optional(notes, lacking), needs_a_fit():
            yield

    def units(self, subject: Subject | None) -> tuple[list[str], list[Any]]:
        """The groupings' names; and a `by` for the report itself, and then for each of those."""
        groupings = subject.groupings() if subject and self.by is None else {}
        return list(groupings), [self.by, *map(Grouping, groupings.values())]
