"""A note is a code with its facts. It becomes a sentence only when it reaches the user."""

import inspect
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import update_wrapper
from typing import Any, Generic, ParamSpec

from pminfluence._core.errors import InfluenceWarning

Facts = ParamSpec("Facts")


@dataclass(frozen=True)
class Note:
    code: "Code[...]"
    facts: dict[str, Any]

    def __str__(self) -> str:
        return self.code.wording(**self.facts)

    @property
    def is_warning(self) -> bool:
        """A note that passes another on is a warning only if that one is."""
        inner = (fact for fact in self.facts.values() if isinstance(fact, Note))
        return self.code.is_warning and all(note.is_warning for note in inner)


class Code(Generic[Facts]):
    """Decorates the function that words one kind of note.

    Calling the result gives a `Note` with the arguments as its facts. To find such a note again,
    ask `note.code is` the decorated function.
    """

    is_warning = True

    def __init__(self, wording: Callable[Facts, str]) -> None:
        self.wording: Callable[..., str] = wording
        update_wrapper(self, wording)

    def __call__(self, *arguments: Facts.args, **keywords: Facts.kwargs) -> Note:
        given = inspect.signature(self.wording).bind(*arguments, **keywords).arguments
        return Note(self, {name: _comparable(value) for name, value in given.items()})

    def __reduce__(self) -> str:
        """By name, so that it is the same code in a worker."""
        return self.wording.__qualname__


class Remark(Code[Facts]):
    """A code for what the user chose knowingly. It stands among the caveats, with no warning."""

    is_warning = False


def _comparable(fact: Any) -> Any:
    """Arrays and indexes have no plain equality, so lists of labels are kept as tuples."""
    return tuple(fact) if isinstance(fact, Collection) and not isinstance(fact, str) else fact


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
