"""The rules by which a table is read, and what the user is told about it."""

from dataclasses import dataclass, field

from pminfluence._core.errors import InputError
from pminfluence._core.notes import data_notes
from pminfluence._core.notes.note import Note

FIRST, CURRENT = 1, 2
"""A stored fit names the rules that it was read by, so that it opens as the model that it was."""


@dataclass(eq=False)
class TableRules:
    version: int = CURRENT
    dates_as_days: bool = False
    """For dates written as text, which are levels if a level for each can be fitted."""
    has_text_dates: bool = False
    notes: list[Note] = field(default_factory=list)
    objections: list[Note] = field(default_factory=list)
    """What today's rules would refuse or read otherwise."""

    def note(self, note: Note) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def refuse(self, message: str) -> None:
        """Returns only under older rules, which allowed it."""
        if self.version == CURRENT:
            raise InputError(message)
        self.objections.append(data_notes.read_by_older_rules(True, message))

    def mends(self, message: str) -> bool:
        """Whether to correct what older rules misread. The message says what a new fit does."""
        if self.version != CURRENT:
            self.objections.append(data_notes.read_by_older_rules(False, message))
        return self.version == CURRENT
