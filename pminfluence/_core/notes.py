"""What users are told beside a result, and the parts that a result can do without."""

import inspect
import os
import traceback
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from pminfluence._core.budget import stoppable
from pminfluence._core.errors import FitError, InfluenceWarning, InputError, UnsupportedError
from pminfluence._core.wording import first_line

RAISE_FAULTS = "PMINFLUENCE_RAISE_FAULTS"
"""With this environment variable set to 1, as in the tests, a fault is raised."""


@dataclass(frozen=True)
class Fault:
    """An exception that nothing here raised on purpose."""

    summary: str
    traceback: str

    def __str__(self) -> str:
        return (
            f"That is a fault of pminfluence ({self.summary}), and says nothing about your model "
            "or data. Please report it with its traceback: a report keeps that in .faults, and "
            f"the environment variable {RAISE_FAULTS}=1 raises it."
        )


Cause = UnsupportedError | Fault


class Code(Enum):
    """Only a note that other code looks for has one, so that no sentence steers the code."""

    OLDER_RULES = auto()
    TIED_DIRECTION = auto()
    HIGH_R_HAT = auto()
    STUCK_CHAINS = auto()
    SWITCHED_LABELS = auto()
    NOT_THE_POSTERIOR = auto()
    OTHER_DENSITY = auto()
    EFFECTS_HELD = auto()
    HIGH_PARETO_K = auto()
    P_VALUE_TOO_LARGE = auto()
    OUT_OF_TIME = auto()
    SEARCH_CUT_SHORT = auto()
    GROUPING_LEFT_OUT = auto()
    ASIDE = auto()
    """It bears on no check of a report."""


@dataclass(frozen=True)
class Note:
    text: str
    code: Enum | None = None
    about: Any = None
    """What the code that looks for it needs, such as a grouping's name."""
    cause: Cause | None = None
    is_warning: bool = True
    """Not for what the user chose knowingly. That only stands among the caveats."""
    without_cells: str = ""
    """Where the text quotes a file's cells: the same without them, for a report to pass on."""

    def __str__(self) -> str:
        return self.text

    def because(self, cause: Cause) -> "Note":
        return replace(self, text=f"{self} {cause}", cause=cause)

    def under(self, heading: str, code: Code | None = None) -> "Note":
        """As passed on by something else, such as one model of several."""
        return Note(f"{heading}: {self}", code, is_warning=self.is_warning)


def worded(notes: Iterable[Note]) -> tuple[str, ...]:
    """Each sentence once."""
    return tuple(dict.fromkeys(map(str, notes)))


_collected: ContextVar[list[Note] | None] = ContextVar("collected", default=None)


@contextmanager
def quietly() -> Iterator[list[Note]]:
    """Collects notes in place of issuing them. Unlike a warnings filter, it is thread-safe."""
    notes: list[Note] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def warn(note: Note) -> None:
    """Issue an InfluenceWarning that points at the user's own line."""
    if (notes := _collected.get()) is not None:
        notes.append(note)
        return
    if not note.is_warning:
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pminfluence."):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(note), InfluenceWarning, stacklevel=level)


def warned(notes: Iterable[Note]) -> tuple[str, ...]:
    """Issues each note once, and returns the sentences for a result's `caveats`."""
    distinct = {str(note): note for note in notes}
    for note in distinct.values():
        warn(note)
    return tuple(distinct)


@contextmanager
def optional(notes: list[Note], lacking: Note) -> Iterator[None]:
    """The one place where an exception is passed over. If the block fails, `notes` gains `lacking`,
    followed by the cause.
    """
    try:
        with stoppable():
            yield
    except UnsupportedError as error:
        notes.append(lacking.because(error))
    except (MemoryError, BrokenExecutor, Warning):
        # The machine failed, or the user asked for warnings to be raised.
        raise
    except Exception as error:
        if os.environ.get(RAISE_FAULTS) == "1":
            raise
        summary = f"{type(error).__name__}: {first_line(error)}"
        notes.append(lacking.because(Fault(summary, "".join(traceback.format_exception(error)))))


@contextmanager
def needs_a_fit() -> Iterator[None]:
    """Around a fit that the report chose to make, of data or a model that may admit none."""
    try:
        yield
    except UnsupportedError:
        raise
    except (InputError, FitError) as error:
        raise UnsupportedError(getattr(error, "cause", str(error))) from error


def faults_in(notes: Iterable[Note]) -> list[Fault]:
    return list(dict.fromkeys(note.cause for note in notes if isinstance(note.cause, Fault)))
