"""The one place where an exception is passed over: a part that a result can do without."""

import os
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from pminfluence._core.deadline import stoppable
from pminfluence._core.errors import FitError, InputError, UnsupportedError
from pminfluence._core.notes.note import Note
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


@contextmanager
def optional(notes: list[Note], lacking: Callable[[Cause], Note]) -> Iterator[None]:
    """If the block fails, `notes` gains the note that `lacking` makes of the cause."""
    try:
        with stoppable():
            yield
    except UnsupportedError as error:
        notes.append(lacking(error))
    except (MemoryError, BrokenExecutor, Warning):
        # The machine failed, or the user asked for warnings to be raised.
        raise
    except Exception as error:
        if os.environ.get(RAISE_FAULTS) == "1":
            raise
        summary = f"{type(error).__name__}: {first_line(error)}"
        notes.append(lacking(Fault(summary, "".join(traceback.format_exception(error)))))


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
    facts = (fact for note in notes for fact in note.facts.values())
    return list(dict.fromkeys(fact for fact in facts if isinstance(fact, Fault)))
