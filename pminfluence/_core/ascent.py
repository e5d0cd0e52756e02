"""The one loop of every search for a maximum: backtracking, for many searches at once."""

from typing import Protocol

import numpy as np

from pminfluence._core.arrays import Array


class StepRule(Protocol):
    """Holds the searches' states, and says where each goes next. A length is a share of the rule's
    full step.
    """

    shrink: float
    regrow: float
    """What a length is multiplied by after a step that is rejected, and one that is accepted."""

    def unfinished(self, lengths: Array) -> Array:
        """The searches that go on, by their positions."""

    def try_steps(self, rows: Array, lengths: Array) -> Array:
        """Takes those searches' steps where they lead uphill, and marks where they did."""


def ascend(rule: StepRule, shape: int | tuple[int, ...], max_steps: int) -> None:
    """`shape` is that of the lengths. A search has one, or one for each independent part."""
    lengths = np.ones(shape)
    for _ in range(max_steps):
        if not len(rows := rule.unfinished(lengths)):
            return
        tried = lengths[rows]
        is_accepted = rule.try_steps(rows, tried)
        lengths[rows] = np.where(
            is_accepted, np.minimum(rule.regrow * tried, 1), rule.shrink * tried
        )
