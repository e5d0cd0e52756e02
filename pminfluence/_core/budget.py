"""The one limit on the posterior's work, in passes: evaluations of the model at one point.

It doesn't depend on the clock, so one seed gives one report on any machine.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

_SHARE = 0.5
"""Of the sampler's gradients. A pass of ours costs two or three of nutpie's, so a report that
spends all of this takes about as long as sampling did. Most spend a small part."""
_USUAL_STEPS = 15
"""For each draw, where the sampler recorded none: a tree of depth 4."""
_LEAST_WORK = 4e9
"""In units of a model's `cost`: a few seconds, which is what a sampler takes to compile."""


@dataclass(eq=False)
class Budget:
    left: float = np.inf
    most_for_one: float = np.inf
    """For one unit's chains, so that a slow one doesn't starve the others."""

    @classmethod
    def of_sampling(cls, n_draws: int, mean_steps: float | None, cost: float) -> Self:
        per_draw = _USUAL_STEPS if mean_steps is None else mean_steps
        # Tuning takes as many draws again.
        total = max(_SHARE * 2 * n_draws * per_draw, _LEAST_WORK / cost)
        return cls(total, total / (10 if total > 1e5 else 4))

    def spend(self, passes: float) -> None:
        self.left = max(self.left - passes, 0.0)

    def affords(self, passes_each: float, share: float, fewest: int, most: int) -> int:
        """How many items that share of what is left buys, within those bounds."""
        return int(np.clip(share * self.left / passes_each, min(fewest, most), most))
