"""Every limit on how much work a diagnostic does.

Work is counted in a model's `cost`, which is roughly the arithmetic operations of one evaluation,
so 1e9 is about a second. No limit depends on the clock: one seed gives one report on any machine.
The posterior's half spends a `Budget` of passes, which are evaluations at one point. A part that
runs once has a fixed allowance below, and uses fewer draws, starts or refits on a costly model.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Self

import numpy as np

from pminfluence._core.errors import UnsupportedError

SHARE = 2 / 3
"""Of the sampler's gradients, with its tuning. A pass of ours costs two or three of nutpie's, so a
report that spends all of this takes longer than sampling did. Most spend a small part."""
_UNCOUNTED = 0.3
"""Of a budget: about what reading the model and the mode's half take."""
_USUAL_STEPS = 15
"""For each draw, where the sampler recorded none: a tree of depth 4."""
_LEAST_WORK = 7e9
"""In units of a model's `cost`: a few seconds, which is what a sampler takes to compile."""

PASSES_OF_CHAINS = 3000
"""What chains spend on an easy change. With less of the budget left, no more are started."""
COMPILING = 1e10
"""Chains that will take longer have their gradient compiled, which takes 2 to 8 seconds."""
CHECKING_DRAWS = 3e9
"""For gradients that show whether the draws are the model's. A wrong model spoils all the rest."""
TAILS, TAILS_IN_A_REPORT = 2e9, 1e8
"""For log-cdfs at the draws. A report only needs to know which p-values are small."""
LEVERAGE, LEVERAGE_IN_A_REPORT = 4e8, 1e7
"""For the posterior's leverage. A report only needs to tell a high one from a usual one."""

MODE_ALONE = 4e10
"""For the mode's half of a report with no posterior to set the scale: most of a minute."""
QUICK_COST = 6e6
"""An objective's cost up to which a few hundred refits take well under a minute."""
EXTRA_SIMULATIONS = 1.5e9
"""For more simulations where a case lies so near a calibrated cutoff that chance would decide."""
SIDE_SIMULATIONS = 1e8
"""For a cutoff that a report shows, but flags nothing by."""
REFITTING_ALL = 1e8
"""Up to this, refitting without every case is as quick as choosing which to refit."""
REFITTING_CANDIDATES = 5e9
"""For refits without the cases that may drive the fit, which is a report's main finding."""
FRAGILITY_STEP = 3e7
"""For one step of the search to try its best candidates by refits. A search has many steps."""
NEIGHBOURS = 2e9
"""For telling a case of a series from its neighbours, at a refit each."""
ROBUST_STARTS = 3e8
"""For the random starts that find the bulk of the data. A report seeks it once."""
CURVATURE_GRID = 1e7
"""For the grid on which the curvature's tail is summed. It should cost less than a simulation."""
OTHER_LAWS, OTHER_LAWS_WITH_GROUPS = 2e9, 1e7
"""For fits under other error laws: a second or two. With groups it counts terms at nodes."""


@dataclass(eq=False)
class Budget:
    left: float = np.inf
    most_for_one: float = np.inf
    """For one unit's chains, so that a slow one doesn't starve the others."""
    spent: float = 0.0

    @classmethod
    def of_sampling(cls, n_draws: int, mean_steps: float | None, cost: float) -> Self:
        per_draw = _USUAL_STEPS if mean_steps is None else mean_steps
        # Tuning takes as many draws again.
        total = max(SHARE * 2 * n_draws * per_draw, _LEAST_WORK / cost)
        return cls(total, total / 5)

    @property
    def is_limited(self) -> bool:
        """As in a report. A function that the user calls for one answer has no limit."""
        return bool(np.isfinite(self.left))

    def spend(self, passes: float) -> None:
        self.left, self.spent = max(self.left - passes, 0.0), self.spent + passes

    @contextmanager
    def up_to(self, share: float) -> Iterator[None]:
        """The rest is held back for what comes later."""
        held = (1 - share) * self.left if self.is_limited else 0.0
        self.left -= held
        try:
            yield
        finally:
            self.left += held

    def as_much_again(self) -> "Budget":
        """For a claim: what the report has spent, and a share for its work that isn't counted."""
        whole = self.left + self.spent
        return Budget(min(self.spent + _UNCOUNTED * whole, whole), self.most_for_one)

    def affords(self, passes_each: float, share: float, fewest: int, most: int) -> int:
        """How many items that share of what is left buys, within those bounds."""
        return int(np.clip(share * self.left / passes_each, min(fewest, most), most))


# A limit on a search whose length can't be told beforehand.


@dataclass(eq=False)
class _Allowance:
    work: float
    cost_of_a_pass: float
    refusal: str


_allowance: ContextVar[_Allowance | None] = ContextVar("allowance", default=None)


@contextmanager
def allowing(work: float, cost_of_a_pass: float, refusal: str) -> Iterator[None]:
    token = _allowance.set(_Allowance(work, cost_of_a_pass, refusal))
    try:
        yield
    finally:
        _allowance.reset(token)


def check_allowance(work: float) -> None:
    if (allowance := _allowance.get()) and work > allowance.work:
        raise UnsupportedError(allowance.refusal)


def charge(passes: int) -> None:
    if allowance := _allowance.get():
        check_allowance(work := passes * allowance.cost_of_a_pass)
        allowance.work -= work


# A report's time limit. It can stop only a part that the report can do without.

_deadline: ContextVar[float] = ContextVar("deadline", default=float("inf"))
_may_stop: ContextVar[bool] = ContextVar("may_stop", default=False)


class OutOfTimeError(UnsupportedError):
    def __init__(self, message: str = "The time limit was reached. Raise time_limit=.") -> None:
        super().__init__(message)


@contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    token = _deadline.set(float("inf") if seconds is None else time.time() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def stoppable(may_stop: bool = True) -> Iterator[None]:
    token = _may_stop.set(may_stop)
    try:
        yield
    finally:
        _may_stop.reset(token)


def deadline() -> float:
    """By `time.time`, so that a worker in another process can keep to it."""
    return _deadline.get()


def is_late() -> bool:
    return time.time() > deadline()


def check_time() -> None:
    if _may_stop.get() and is_late():
        raise OutOfTimeError
