"""The rules by which a table is read, and what the user is told about it."""

from dataclasses import dataclass, field

from pminfluence._errors import InputError

FIRST, CURRENT = 1, 2
"""A stored fit names the rules that it was read by, so that it opens as the model that it was."""
STORED = "This stored fit is the model that it was."


@dataclass(eq=False)
class Reading:
    rules: int = CURRENT
    dates_as_days: bool = False
    """For dates written as text, which are levels if a level for each can be fitted."""
    has_text_dates: bool = False
    notes: list[str] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)
    """What today's rules would refuse or read otherwise."""

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def refuse(self, message: str) -> None:
        """Returns only under older rules, which allowed it."""
        if self.rules == CURRENT:
            raise InputError(message)
        self._object(f"A new fit would be refused. {message}")

    def mends(self, message: str) -> bool:
        """Whether to correct what older rules misread. The message says what a new fit does."""
        if self.rules != CURRENT:
            self._object(f"A new fit would differ. {message}")
        return self.rules == CURRENT

    def _object(self, message: str) -> None:
        self.objections.append(f"{STORED} {message}")
