"""Changes of the log-density, how well their figures are wanted, and what came of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from pminfluence._core.arrays import Array
from pminfluence._core.notes import Note
from pminfluence._posterior.chains import Diagnostics
from pminfluence._posterior.draws import Draws
from pminfluence._posterior.monte_carlo import INTERVAL, NORMAL_SLOPE, Summary
from pminfluence._posterior.quantities import Quantities
from pminfluence._results.result import Interval

UNSETTLED = "unsettled"
GOOD_ERROR = 0.1
"""Of a printed figure, in posterior s.d.; or a tenth of a move, if that is more."""
_GOOD_CHANCE = 0.015
"""The same for a probability, which is read to two decimals."""
_SURE = 4
"""So many errors from a figure, the truth doesn't lie."""
_CLEAR = 2.5
"""Errors by which an all-clear must stand off any truth that would count against it."""
LEAST_CHANCE = 0.02
"""A smaller difference of a probability doesn't count."""
_ARCSINE_SLOPE = 2 * NORMAL_SLOPE * np.sqrt(INTERVAL[0] * INTERVAL[1])
"""Of a normal interval's end, in the arcsine of the root of its share."""
GOOD_ELPD, GOOD_ELPD_SHARE = 0.3 / _SURE, 0.03 / _SURE
"""An elpd with no more error than that, or that share of it, is within 0.3 or 3%."""


@dataclass(frozen=True, eq=False)
class Changes:
    """Each leaves out a set of the draws' units: rows, groups, or the old forms of assumptions."""

    draws: Draws
    sets: Sequence[Sequence[int]] | Array
    """An array of one column is of single units, in their order."""

    @classmethod
    def each(cls, draws: Draws, units: Array | None = None) -> "Changes":
        return cls(draws, (np.arange(len(draws.units.labels)) if units is None else units)[:, None])

    def __len__(self) -> int:
        return len(self.sets)

    @property
    def are_single(self) -> bool:
        return isinstance(self.sets, np.ndarray) and self.sets.shape[1] == 1

    def sum(self, by_unit: Array) -> Array:
        """From … × units to … × changes."""
        if self.are_single:
            return by_unit[..., np.ravel(self.sets)]
        return np.stack([by_unit[..., units] @ counts for units, counts in self._tallies], axis=-1)

    @cached_property
    def _tallies(self) -> list[tuple[Array, Array]]:
        """A set may have thousands of like trials."""
        return [np.unique(np.asarray(units, int), return_counts=True) for units in self.sets]

    def log_ratio(self, place: int) -> Array:
        """Minus the log weight of each draw."""
        units, counts = np.unique(self.sets[place], return_counts=True)
        return self.draws.columns(units) @ counts.astype(float)

    def kept(self, place: int) -> Array:
        """The weights on the model's cases that make that change."""
        return self.draws.kept_without(self.sets[place])


@dataclass(frozen=True, eq=False)
class Tolerance:
    """What a caller will say of the figures. Arrays are by quantity, in posterior s.d."""

    bars: Array = field(default_factory=lambda: np.zeros((0, 1)))
    """Rows of the moves that each mean is held against, or NaN."""
    zeros: Array | float = np.nan
    """What the ends of each interval are held against."""
    deciding: Array | bool = False
    """Marks those of which one sure change answers the caller: a move past a bar, or an interval
    that crosses. The ends of the other changes' intervals then no longer matter."""
    clearing: Array | bool = False
    """Marks those of which the caller gives an all-clear, unless some figure is past its bar."""
    printed: Callable[[Array], Array] | Array | bool = True
    """Marks the means that are printed, and so must have a small error; or does so from the
    moves."""
    end_error: float = np.inf
    """That their intervals' ends may have."""
    end_size: float = 4000
    """Up to which running chains go on for that, since tails mix more slowly than means."""
    least_news: float = 0.0
    """Beside a smaller move, an interval that is too rough to print is no loss."""
    most_size: float = 1000
    """The effective number of draws at which refining stops; or half of the user's own."""
    least_size: float = 0
    """That the outcome's own draws must be worth, whatever its errors."""
    with_elpd: bool = False
    methods: tuple[str, ...] = ("psis", "chains", "matched", "refit")


@dataclass(frozen=True, eq=False)
class Goal:
    """The one rule for what is refined further. A worker takes it along with its chains."""

    tolerance: Tolerance
    enough: Array
    """The effective size at which each quantity is left as it is."""
    is_light: Array
    units_of_chance: Array
    """A probability of 1, in posterior s.d.; NaN for a quantity that is no indicator."""
    is_printed: Array
    known: Summary | None = None
    """Of one change, from weights that can be used. Chains need only add to it."""

    def is_past(self, moves: Array) -> Array:
        with np.errstate(all="ignore"):
            return (moves[..., None, :] / self.tolerance.bars >= 1).any(axis=-2) & self.is_light

    def in_doubt(self, summary: Summary) -> Array:
        """Marks the means that may lie on either side of a bar."""
        moves, errors = summary.moves, summary.mcse
        gaps = np.abs(moves[..., None, :] - self.tolerance.bars)
        is_near = (gaps < _SURE * errors[..., None, :]).any(axis=-2) & self.is_light
        nearest = np.fmin.reduce(gaps, axis=-2, initial=np.inf)
        is_unclear = self._is_unclear(nearest, errors, moves) & self.is_light
        # Much of a mean's error is then that of the user's own draws, which no chain lessens.
        is_good = np.isnan(self.units_of_chance) & (errors <= np.abs(moves) / 10)
        return (is_near & (summary.sizes < self.enough) | is_unclear) & ~is_good

    def _is_unclear(self, gaps: Array, errors: Array, moves: Array) -> Array:
        """However many draws a figure is worth, they may be too few for an all-clear. But a change
        that hardly moves it only shows the error of the user's own draws.
        """
        least = np.nan_to_num(LEAST_CHANCE * self.units_of_chance, nan=GOOD_ERROR)
        is_near = (gaps + least < _CLEAR * errors) & (np.abs(moves) > least / 2)
        return is_near & self.tolerance.clearing

    def ends_in_doubt(self, summary: Summary, zeros: Array | float) -> Array:
        """An end that may lie on the other side of 0 only by less than counts is in no doubt."""
        is_near, spreads = np.zeros(summary.low.shape, bool), np.maximum(summary.sd, 1e-9)
        for depth, error in (
            (zeros - summary.low, summary.low_mcse),
            (summary.high - zeros, summary.high_mcse),
        ):
            # Deep inside an interval, what has a steady error is the arcsine of the share beyond 0.
            shares = special.ndtr(depth / spreads + special.ndtri(INTERVAL[0]))
            inward = (
                _ARCSINE_SLOPE * spreads * (np.arcsin(shares**0.5) - np.arcsin(INTERVAL[0] ** 0.5))
            )
            gaps = np.maximum(np.abs(depth), inward)
            is_near |= (gaps + GOOD_ERROR < _SURE * error) & (summary.sizes < self.enough)
            is_near |= self._is_unclear(gaps, error, np.abs(summary.moves) + 2 * abs(spreads - 1))
        return is_near

    def is_open(self, summary: Summary, is_running: bool = False) -> Array:
        wanted, is_chance = self.tolerance, ~np.isnan(self.units_of_chance)
        allowed = GOOD_ERROR * np.maximum(np.abs(summary.moves), 1.0)
        allowed = np.where(is_chance, _GOOD_CHANCE * self.units_of_chance, allowed)
        is_rough = self.is_light & (summary.mcse > allowed) & (summary.sizes < self.enough)
        ends = np.maximum(summary.low_mcse, summary.high_mcse) / np.maximum(summary.sd, 1.0)
        is_news = ~is_chance & (np.abs(summary.moves) >= wanted.least_news)
        is_short = summary.sizes < np.maximum(self.enough, wanted.end_size * is_running)
        is_rough = self.is_printed & (is_rough | is_news & (ends > wanted.end_error) & is_short)
        is_few = self.is_light & (summary.sizes < wanted.least_size)
        doubts = self.in_doubt(summary)
        decides = (self.is_past(summary.moves) & ~doubts & wanted.deciding).any(-1, keepdims=True)
        doubts |= self.ends_in_doubt(summary, wanted.zeros) & ~decides
        return (doubts | is_rough | is_few).any(axis=-1)

    def __call__(self, summary: Summary) -> bool:
        return not self.is_open(summary.pooled(self.known), is_running=True)

    def without_ends(self) -> "Goal":
        return replace(self, tolerance=replace(self.tolerance, zeros=np.nan))

    def of(self, place: int, known: Summary | None) -> "Goal":
        return replace(self, is_printed=self.is_printed[place], known=known)


@dataclass(eq=False)
class Outcomes:
    """The posterior after each change. It keeps summaries, and draws only where it made some."""

    quantities: Quantities
    changes: Changes
    summary: Summary
    """An unsettled change has its weights' figures, which fall short of the truth."""
    methods: Array
    pareto_k: Array
    """Of the weights, as measured."""
    elpd: Array
    elpd_mcse: Array
    """The log-density of what was left out, given the rest; if that was asked for."""
    doubts: Array
    end_doubts: Array
    """Mark the means that are too rough to be held against their bars, and the intervals whose
    side of 0 is not sure."""
    is_unchecked: Array
    """Marks the changes that are unsettled, or in a doubt that matters to the caller."""
    is_decided: bool = False
    """Whether one of the changes surely moves a deciding quantity."""
    points: dict[int, dict[float, Array]] = field(default_factory=dict)
    """By a change's place, and the power of what it leaves out: chains × iterations × …"""
    diagnostics: dict[int, Diagnostics] = field(default_factory=dict)
    causes: dict[int, Note] = field(default_factory=dict)
    """Why a change is unsettled or in doubt, with the remedy."""
    caveats: list[Note] = field(default_factory=list)

    @property
    def draws(self) -> Draws:
        return self.changes.draws

    @property
    def chosen(self) -> Array:
        """The positions of single units."""
        return np.ravel(self.changes.sets)

    @property
    def moves(self) -> Array:
        return self.summary.moves

    @property
    def sizes(self) -> Array:
        return np.abs(self.moves).max(axis=1)

    @property
    def is_unsettled(self) -> Array:
        return self.methods == UNSETTLED

    @property
    def side_changes(self) -> Array:
        """By how far each 95% interval has changed its side of 0, if above 0.

        Weights that can't be used make an interval too narrow, so there the old width stands in.
        """
        judged, summary, is_lost = self.quantities, self.summary, self.is_unsettled[:, None]
        zeros = -judged.means / judged.scales
        low, high = judged.summary[["2.5%", "97.5%"]].to_numpy().T / judged.scales + zeros
        lows = np.where(is_lost, summary.moves + low, summary.low) - zeros
        highs = np.where(is_lost, summary.moves + high, summary.high) - zeros
        return np.select([low > zeros, high < zeros], [-lows, highs], np.maximum(lows, -highs))

    @cached_property
    def stated(self) -> Summary:
        """As the user gets it, with the unsettled figures withheld."""
        return Summary(*(np.where(self.is_unsettled[:, None], np.nan, x) for x in self.summary))

    def take(self, places: Array) -> "Outcomes":
        """Of some of the changes of single units."""
        names = "methods", "pareto_k", "elpd", "elpd_mcse", "doubts", "end_doubts", "is_unchecked"
        causes = {i: self.causes[j] for i, j in enumerate(places.tolist()) if j in self.causes}
        changes, summary = Changes.each(self.draws, self.chosen[places]), self.summary.take(places)
        arrays = {name: getattr(self, name)[places] for name in names}
        return Outcomes(self.quantities, changes, summary, **arrays, causes=causes)

    def cause_among(self, chosen: Array) -> Note:
        """Of the first of those changes."""
        return self.causes[int(np.flatnonzero(chosen)[0])]

    def interval(self, place: int, j: int) -> Interval:
        """Of one quantity, on its own scale. An unsettled change has no ends."""
        summary, judged = self.stated, self.quantities
        standard = np.array([self.moves[place, j], summary.low[place, j], summary.high[place, j]])
        return Interval(*(judged.means[j] + standard * judged.scales[j]).tolist())

    @cached_property
    def has_rough_ends(self) -> Array:
        """Too rough to be printed without their error."""
        summary = self.stated
        ends = np.maximum(summary.low_mcse, summary.high_mcse) / np.maximum(summary.sd, 1.0)
        return ~(ends <= 3 * GOOD_ERROR)

    @cached_property
    def text_errors(self) -> Array:
        """What the digits of each mean, with the ends that are printed, must allow for."""
        summary = self.stated
        ends = np.where(self.has_rough_ends, 0.0, np.maximum(summary.low_mcse, summary.high_mcse))
        return np.fmax(np.fmax(summary.mcse * self.quantities.is_light, ends), GOOD_ERROR)
