"""All that a report shows, as plain data. It is what is printed, drawn and stored."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array, largest
from pminfluence._core.wording import TRIAL, Noun, printable
from pminfluence._posterior.deletion import PosteriorDeletion
from pminfluence._posterior.outcomes import GOOD_ERROR, UNSETTLED, Outcomes
from pminfluence._results.claim import ClaimInfluence
from pminfluence._results.result import Interval, from_to, intervals_text

# The one table behind a report: where each estimate goes after each change, on either basis.

MOST_LISTED = 1000
"""Units. More would make a slow page, and the rest have no influence to show."""
MOST_PRINTED = 6
"""Estimates in a report's table."""
_MOST_ESTIMATES = 40
"""With `MOST_LISTED`, it keeps a page under its size."""
_FEW_COEFFICIENTS = 7
"""Among more, as of a spline, some interval nearly always ends close to 0. That is no news."""


class Rank(IntEnum):
    """The order in which estimates matter. The last two are no part of a conclusion."""

    ASKED = 0
    """Named by the user: in a claim, in `quantities=`, or as a `Deterministic`."""
    COEFFICIENT = 1
    OTHER = 2
    """An intercept beside slopes, or a bounded parameter such as the groups' spread."""
    ERROR_LAW = 3
    """A scale or a shape of the response's law, which doesn't enter its mean."""
    AUXILIARY = 4
    """It only serves the sampler."""


def ranks_of(
    names: pd.Index,
    coefficients: Collection[str],
    intercepts: Collection[str],
    of_errors: Collection[str],
) -> Array:
    is_of_errors = names.isin(of_errors)
    # In a model of volatility they are the subject.
    is_of_errors &= not is_of_errors.all()
    is_coefficient = names.isin(coefficients) & ~is_of_errors
    if (slopes := is_coefficient & ~names.isin(intercepts)).any():
        is_coefficient = slopes
    return np.select([is_coefficient, is_of_errors], [Rank.COEFFICIENT, Rank.ERROR_LAW], Rank.OTHER)


def are_subjects(ranks: Array) -> Array:
    """Marks the few estimates that the analysis is taken to be for."""
    is_first = ranks == ranks.min()
    return is_first & (is_first.sum() <= _FEW_COEFFICIENTS)


def table_order(ranks: Array, sizes: Array) -> Array:
    """The lead, what was asked for, what moves far, and then the rest by rank."""
    is_lead = np.arange(len(ranks)) == ranks.argmin()
    keys = -sizes, ranks, sizes < 1, ranks != Rank.ASKED, ~is_lead
    return np.array([j for j in np.lexsort(keys) if ranks[j] != Rank.AUXILIARY], int)


@dataclass(frozen=True, eq=False)
class Moves:
    """Its arrays are listed changes × estimates, in each estimate's own scale."""

    is_posterior: bool
    estimates: pd.DataFrame
    """Each with its standard error or posterior s.d., and the ends of its interval."""
    ranks: Array
    positions: Array
    """Of the listed changes, among all."""
    ways: Array
    """"refit", "step", "none"; a posterior's method, or "unsettled"; or "" if unknown."""
    moves: Array
    errors: Array
    """Of Monte Carlo. Infinite for a quantity whose tails leave it no mean."""
    ends: Array
    """Of the interval after the change, on a last axis; or NaN where they are not known well."""
    text_errors: Array
    """What the digits of each estimate and its ends must allow for."""
    crossings: Array
    """By how many of its errors that interval has changed its side of 0; or 0."""
    sizes: Array | None
    """The largest move of every change, listed or not."""

    @classmethod
    def of_outcomes(cls, outcomes: Outcomes, ranks: Array, can_cross: Array) -> Self:
        judged, summary = outcomes.quantities, outcomes.summary
        ends = np.stack([judged.means + x * judged.scales for x in (summary.low, summary.high)], -1)
        ends[outcomes.has_rough_ends] = np.nan
        errors = np.maximum(np.maximum(summary.low_mcse, summary.high_mcse), 1e-9)
        is_known = can_cross & (~outcomes.end_doubts | outcomes.is_unsettled[:, None])
        return cls(
            is_posterior=True,
            estimates=judged.summary,
            ranks=ranks,
            positions=np.arange(len(outcomes.moves)),
            ways=outcomes.methods,
            moves=outcomes.moves,
            errors=np.where(judged.is_light, summary.mcse, np.inf),
            ends=ends,
            text_errors=outcomes.text_errors,
            crossings=np.where(is_known, np.maximum(outcomes.side_changes, 0.0) / errors, 0.0),
            sizes=outcomes.sizes,
        )

    @classmethod
    def exact(
        cls,
        estimates: pd.DataFrame,
        ranks: Array,
        positions: Array,
        ways: Array,
        moves: Array,
        sizes: Array | None,
        ends: Array | None = None,
    ) -> Self:
        """With no Monte Carlo error."""
        ends = np.full((*moves.shape, 2), np.nan) if ends is None else ends
        sides = [
            1 * (x[..., 0] > 0) - (x[..., 1] < 0) for x in (estimates.to_numpy()[:, 2:4], ends)
        ]
        crossings = np.where((sides[0] != sides[1]) & ~np.isnan(ends[..., 0]), np.inf, 0.0)
        errors = np.zeros(moves.shape)
        figures = moves, errors, ends, errors, crossings, sizes
        return cls(False, estimates, ranks, positions, ways, *figures)

    def blank_for(self, places: list[int]) -> Self:
        if not places:
            return self
        is_blank = np.isin(np.arange(len(self.moves)), places)
        return replace(
            self,
            ways=np.where(is_blank, "", self.ways),
            moves=np.where(is_blank[:, None], np.nan, self.moves),
            ends=np.where(is_blank[:, None, None], np.nan, self.ends),
            crossings=self.crossings * ~is_blank[:, None],
            sizes=None if self.sizes is None else np.where(is_blank, np.nan, self.sizes),
        )

    @property
    def names(self) -> pd.Index:
        return self.estimates.index

    @property
    def lead(self) -> int:
        return int(self.ranks.argmin())

    @property
    def are_concluding(self) -> Array:
        return self.ranks < Rank.ERROR_LAW

    @property
    def unit(self) -> str:
        return "posterior s.d." if self.is_posterior else "standard errors"

    def places(self, positions: Collection[int]) -> Array:
        return pd.Index(self.positions).get_indexer(positions)

    def before(self, j: int) -> Interval:
        return Interval(*self.estimates.iloc[j, [0, 2, 3]])

    def after(self, place: int, j: int) -> Interval:
        estimate, scale = self.estimates.iloc[j, :2]
        return Interval(estimate + self.moves[place, j] * scale, *self.ends[place, j])

    def error(self, j: int, place: int | None = None) -> float:
        """What an estimate's digits must allow for, on its own scale."""
        own = 0.0 if place is None else self.text_errors[place, j]
        return max(own, GOOD_ERROR * self.is_posterior) * self.estimates.iloc[j, 1]

    def before_text(self, j: int) -> str:
        return intervals_text(self.before(j), error=self.error(j))[0]

    def after_text(self, place: int, j: int) -> str:
        return intervals_text(self.before(j), self.after(place, j), error=self.error(j, place))[1]

    def lead_range(self) -> tuple[float, float]:
        """Over the changes that were settled."""
        estimate, scale = self.estimates.iloc[self.lead, :2]
        values = np.append(self.moves[self.ways != UNSETTLED, self.lead], np.nan) * scale + estimate
        return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))

    def foremost(self, place: int) -> int:
        """Of the estimates that a change drives, the one that matters most; or else the largest."""
        sizes = np.nan_to_num(np.abs(self.moves[place]))
        return int(np.lexsort((-sizes, np.where(sizes >= 1, self.ranks, len(Rank))))[0])

    def amount(self, move: float) -> str:
        # A posterior's large move has an error of about a tenth of it.
        return f"{move:+,.{int(abs(move) < 10 or not self.is_posterior)}f} {self.unit}"

    def effect(self, place: int, j: int) -> str:
        """Such as "b goes from 0.9 [0.4, 1.3] to 0.4 [0.1, 0.9] (-1.7 posterior s.d.)"."""
        name, amount = printable(self.names[j]), self.amount(self.moves[place, j])
        if self.ways[place] == UNSETTLED:
            return f"{name} moves by {amount} or more"
        change = from_to(self.before(j), self.after(place, j), self.error(j, place))
        is_plain = abs(self.moves[place, j]) < 1 and self.crossings[place, j]
        return f"{name} goes {change}" + f" ({amount})" * (not is_plain)

    def largest_text(self, place: int) -> str:
        """The two estimates that a change moves most."""
        moves = pd.Series(self.moves[place], self.names)
        if self.ways[place] == UNSETTLED:
            return (text := largest_text(moves[moves.abs() >= 1], 1, 1)) and f"{text} or more"
        return largest_text(moves, 2 - self.is_posterior) or "no estimate without it" * (
            self.ways[place] == "none"
        )

    def furthest(self) -> Array:
        """For each estimate, the place of the change that moves it most."""
        return np.nan_to_num(np.abs(self.moves), nan=-1.0).argmax(axis=0)

    def listing(self, positions: Array) -> Self:
        """With those changes alone. It keeps the estimates that a table may print, those that the
        first changes move most, and then those that any moves most.
        """
        rows = self.places(positions)
        sizes = np.nan_to_num(np.abs(self.moves[rows]))
        tops = sizes.max(axis=0, initial=0)
        printed = table_order(self.ranks, tops)[: _MOST_ESTIMATES // 4]
        order = np.concatenate([printed, sizes[:20].argmax(axis=1), largest(tops, len(tops))])
        kept = np.sort(pd.unique(order)[:_MOST_ESTIMATES])
        cells = np.ix_(rows, kept)
        return replace(
            self,
            estimates=self.estimates.iloc[kept],
            ranks=self.ranks[kept],
            positions=positions,
            ways=self.ways[rows],
            moves=self.moves[cells],
            errors=self.errors[cells],
            ends=self.ends[cells],
            text_errors=self.text_errors[cells],
            crossings=self.crossings[cells],
        )


def largest_text(moves: pd.Series, decimals: int, count: int = 2) -> str:
    top = moves.iloc[largest(moves.abs().to_numpy(), count)].dropna()
    return ", ".join(f"{printable(name)} {move:+.{decimals}f}" for name, move in top.items())


def listed_positions(table: pd.DataFrame, first: Array, sizes: Array | None) -> Array:
    """Those, and then the ones at the top of any measure."""
    measures = [table[x].to_numpy() for x in ("curvature", "residual", "leverage") if x in table]
    measures += [] if sizes is None else [sizes]
    tops = np.column_stack([largest(np.abs(measure), MOST_LISTED) for measure in measures])
    return pd.unique(np.append(first, tops).astype(int))[:MOST_LISTED]


def no_moves(is_posterior: bool) -> Moves:
    estimates, nothing = pd.DataFrame(columns=range(4), dtype=float), np.zeros(0, int)
    moves = Moves.exact(estimates, nothing, nothing, nothing.astype(object), np.zeros((0, 0)), None)
    return replace(moves, is_posterior=is_posterior)


# All that a report shows, as plain data. It is what is printed, drawn and stored.

CAPTIONS = {
    "curvature": "How surprising each case's influence is. The dashed line is the cutoff.",
    "move": "How far a posterior mean goes without each case, at most, in posterior s.d.",
    "posterior": "The curvature against the posterior's. On the dashed line they are equal.",
    "deviate": "How far out each case is, as a prediction from the plausible ones.",
    "residual": "How far each response lies from the model.",
    "leverage": "How far the fit follows each case, whatever its residual.",
}


class Weight(IntEnum):
    """Where a sentence stands. All are in the details."""

    FINDING = 0
    """In the printed report."""
    REMARK = 1
    """On the page, with the top cases."""
    DETAIL = 2


class Picture(NamedTuple):
    measure: str
    caption: str
    values: Array
    cutoff: float = np.nan
    against: Array | None = None
    """With those it is a scatter, and otherwise an index plot."""


class Tried(NamedTuple):
    """The other priors, or the other likelihoods."""

    wordings: list[str]
    """Such as "with Student-t errors", for each listed change."""
    moves: Moves
    chances: list[float]
    """The claim's probability after each, if there is one. NaN where it is unsettled."""


class Origin(NamedTuple):
    """What the report was made of, so that its page can give a call that runs."""

    model: str | None = "model"
    """The usual name of the user's variable: "model" or "fit". None for a posterior alone."""
    has_functions: bool = False
    """Whether the quantities are functions of the draws."""
    command: Sequence[str] = ()
    """The command line that made it, less its outputs."""
    is_stored: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """Of one kind of unit. Its basis gives the figures, and `composing` adds the words."""

    title: str
    noun: Noun
    table: pd.DataFrame
    moves: Moves
    members: Array | None
    """For groups, each row's place in `table`: a row of them, filled up with -1, if they
    overlap."""
    is_clustered: bool
    description: list[str] = field(default_factory=list)
    cutoff: float = np.nan
    rule: str = "not judged"
    drivers: list[Any] = field(default_factory=list)
    flagged: list[Any] = field(default_factory=list)
    masked: list[Any] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    """What only the JSON has."""
    pictures: list[Picture] = field(default_factory=list)
    estimates: pd.DataFrame | None = None
    effects: pd.DataFrame | None = None
    """At the mode. The second has the integrated effects that the first leaves out."""
    alternatives: pd.DataFrame | None = None
    posterior: pd.DataFrame | None = None
    deletion: xr.Dataset | None = None
    posterior_deletion: xr.Dataset | None = None
    """Both for the top cases."""
    claim: ClaimInfluence | None = None
    results: dict[str, PosteriorDeletion] = field(default_factory=dict)
    """Behind the report, by the names of its properties. They alone are not stored."""

    checks: pd.DataFrame = field(default_factory=pd.DataFrame)
    tried: dict[str, Tried] = field(default_factory=dict)
    """By the check's name."""
    has_checklist: bool = True
    """A report of an earlier release has prose in its place."""
    verdict: list[str] = field(default_factory=list)
    """The conclusion, and the sentences after it."""
    weights: list[int] = field(default_factory=list)
    caveats: tuple[str, ...] = ()
    detail_caveats: tuple[str, ...] = ()
    """Those of the caveats that concern only what the printed report leaves out."""
    is_clean: bool = False
    leading_grouping: str | None = None
    """The one that the page opens on, if not on the cases."""
    top: pd.DataFrame = field(default_factory=pd.DataFrame)
    columns: list[str] = field(default_factory=list)
    cells: list[list[str] | None] = field(default_factory=list)
    """The user's own rows for the listed units, as text."""
    n_estimates: int = 0
    """Of which `moves` may keep only some."""
    rows: pd.DataFrame | None = None
    """The user's own rows for the cases named."""
    rows_are_cut: bool = False
    groups: dict[str, "Record"] = field(default_factory=dict)
    origin: Origin = Origin()  # noqa: RUF009

    def made_of(self, origin: Origin) -> "Record":
        groups = {name: group.made_of(origin) for name, group in self.groups.items()}
        return replace(self, origin=origin, groups=groups)

    def sentences(self, weight: Weight) -> list[str]:
        return [text for text, its in zip(self.verdict[1:], self.weights) if its == weight]

    @property
    def printed_caveats(self) -> list[str]:
        """Less any that the conclusion or a check has told."""
        told = " ".join([self.verdict[0], *self.checks["text"]])
        return [c for c in self.caveats if c not in self.detail_caveats and c not in told]

    @property
    def main_members(self) -> Array | None:
        """For each row, its group with the largest curvature; or -1 if it has none."""
        if self.members is None or self.members.ndim == 1:
            return self.members
        sizes = np.append(np.nan_to_num(self.table["curvature"]), -np.inf)[self.members]
        return self.members[np.arange(len(sizes)), sizes.argmax(axis=1)]

    @property
    def shown_groups(self) -> dict[str, "Record"]:
        return {name: group for name, group in self.groups.items() if group.adds_to(self)}

    def adds_to(self, rows: "Record") -> bool:
        """A grouping with one case in each group says nothing new."""
        return self.noun == TRIAL or len(self.table) < len(rows.table)
