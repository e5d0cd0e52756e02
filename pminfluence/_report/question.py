"""The user's own question, in words: a claim, the quantities asked for, an interval, a prior."""

from typing import NamedTuple

import numpy as np

from pminfluence._conclusions.fragility import Fragility, intervals_in
from pminfluence._core.wording import listing, printable
from pminfluence._posterior.moves import Moves
from pminfluence._posterior.priors import NOTABLE_MOVE
from pminfluence._report import phrases
from pminfluence._report.findings import Findings
from pminfluence._report.ranks import Rank, foremost
from pminfluence._results import claim as claims
from pminfluence._results.intervals import from_to, intervals_text

_MOST_FLIPS = 2
"""Told in full, beside the headline's. Each takes two lines."""
_FEW_COEFFICIENTS = 7
"""Among more, as of a spline, some interval nearly always ends close to 0. That is no headline."""
_WIDENING = 1.2
"""Of a posterior s.d., with a prior at half its weight. That prior holds 3/5 of the information."""
_LEADING_MOVE = 0.5
"""In posterior s.d. Without such a prior the mean would move as far as a driver moves it."""


class Flip(NamedTuple):
    result: Fragility
    rank: int
    part: Findings

    @property
    def units(self) -> str:
        return self.part.name(self.result.cases)


def by_fragility(found: Findings) -> list[Findings]:
    """The kind of unit of which the fewest reverse the claim comes first."""
    return sorted(found.parts, key=lambda part: (part.claim and len(part.claim.fewest)) or np.inf)


def claim(found: Findings) -> str:
    assert found.claim
    texts = [claims.by_units(part.claim, part.noun) for part in by_fragility(found) if part.claim]
    return " ".join(
        filter(None, [claims.standing(found.claim), *texts, claims.by_prior(found.claim)])
    )


def asked(found: Findings) -> str:
    """Where nothing drives what the user asked about, how far it does go."""
    reaches = []
    for part in found.parts:
        if part.section and (is_asked := part.ranks == Rank.ASKED).any():
            sizes = np.abs(part.section.moves.moves) * is_asked * part.units.counted[:, None]
            position, j = np.unravel_index(sizes.argmax(), sizes.shape)
            reaches.append((sizes[position, j], int(position), int(j), part))
    if not reaches:
        return ""
    _, position, j, part = max(reaches, key=lambda reach: reach[0])
    assert part.section
    names = part.section.table.index[part.ranks == Rank.ASKED]
    before, after = intervals_text(*part.section.moves.intervals(position, j))
    unit, name = part.name(part.labels([position])), printable(part.section.table.index[j])
    what = f"The posterior mean of {name}"
    if len(names) > 1:
        what = f"Of {listing(names, 3)}, {name} moves most. Its posterior mean"
    move = phrases.in_sd(part.section.moves.moves[position, j], position in part.section.unsettled)
    return f"{what} is {before}, and goes furthest without {unit}: to {after} {move}."


def flips(found: Findings) -> list[Flip]:
    """Those that rest on one unit come first, and then they go by what matters most."""
    every = [
        Flip(result, int(part.ranks[part.names.get_loc(result.param)]), part)
        for part in found.parts
        for result in part.fragile
    ]
    return sorted(
        every, key=lambda flip: (len(flip.result.cases) > 1, flip.rank, len(flip.result.cases))
    )


def leading_flip(found: Findings, leading: Findings) -> Flip | None:
    """One that rests on one unit, and matters more than what the leading units drive."""
    first = next(iter(flips(found)), None)
    if first is None or len(first.result.cases) > 1 or first.rank > Rank.COEFFICIENT:
        return None
    is_one_of_many = np.count_nonzero(found.ranks == first.rank) > _FEW_COEFFICIENTS
    if first.rank == Rank.COEFFICIENT and is_one_of_many:
        return None
    return first if first.rank < leading.leading_rank else None


def flip_text(flip: Flip) -> str:
    result, (before, after) = flip.result, intervals_in(flip.result)
    name, them = printable(result.param), "it" if len(result.cases) == 1 else "them"
    if result.change == "sign":
        what = f"The sign of {name}"
    else:
        what = f"That the 95% interval of {name} {'leaves out' if before.side else 'takes in'} 0"
    return f"{what} rests on {flip.units}: without {them}, {name} goes {from_to(before, after)}."


def other_flips(found: Findings, leading: Findings) -> list[str]:
    """For each quantity the smallest set, unless the headline has told it."""
    told, by_quantity = leading_flip(found, leading), dict[tuple[str, str], Flip]()
    for flip in flips(found):
        by_quantity.setdefault((flip.result.param, flip.result.change), flip)
    rest = [
        flip
        for flip in by_quantity.values()
        if not (told and flip.result is told.result)
        and not (flip.part is leading and flip.result is phrases.flip_of_first_driver(leading))
    ]
    texts = list(map(flip_text, rest[:_MOST_FLIPS]))
    if more := list(dict.fromkeys(flip.result.param for flip in rest[_MOST_FLIPS:])):
        texts[-1] += (
            f" The conclusions on {listing(more, 5)} rest on a few cases too: see pmi.fragility."
        )
    return texts


class _PriorEffect(NamedTuple):
    rank: int
    size: float
    place: int
    quantity: int


def _notable_priors(found: Findings) -> tuple[Moves | None, list[_PriorEffect]]:
    """Each prior that moves a mean or widens an interval by more than Monte Carlo error."""
    if not found.section or (priors := found.section.priors) is None:
        return None, []
    moves, errors, spreads, *_ = priors.summary
    # A widening counts as the move that is just as notable.
    widenings = (spreads - 2 * errors - 1) / (_WIDENING - 1) * NOTABLE_MOVE
    sizes = np.maximum(np.abs(moves) - errors, widenings * priors.quantities.is_light)
    effects = [
        _PriorEffect(int(found.ranks[j]), float(row[j]), place, j)
        for place, row in enumerate(sizes)
        if row[j := foremost(found.ranks, row, NOTABLE_MOVE)] >= NOTABLE_MOVE
    ]
    return priors, sorted(effects, key=lambda effect: (effect.rank, -effect.size))


def does_a_prior_lead(found: Findings) -> bool:
    priors, effects = _notable_priors(found)
    if priors is None or not effects or effects[0].rank > Rank.COEFFICIENT:
        return False
    _, _, place, j = effects[0]
    return bool(abs(priors.moves[place, j]) >= _LEADING_MOVE and not priors.is_unsettled[place])


def prior(found: Findings) -> str:
    priors, effects = _notable_priors(found)
    if priors is None or not effects:
        return ""
    (_, _, place, j), labels = effects[0], priors.draws.units.labels
    move = phrases.in_sd(priors.moves[place, j], priors.is_unsettled[place])
    if abs(priors.moves[place, j]) < NOTABLE_MOVE:
        move = f"(its s.d. grows by {priors.summary.sd[place, j] - 1:.0%})"
    text = (
        f"The prior on {printable(labels[place])} matters: with it at half its weight, "
        f"{printable(found.names[j])} goes {from_to(*priors.intervals(place, j))} {move}."
    )
    if others := [labels[effect.place] for effect in effects[1:]]:
        those = "does that" if len(others) == 1 else "do those"
        text += f" So {those} on {listing(others, 4)}."
    return text
