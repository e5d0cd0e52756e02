"""log p(y_u | the other rows) for the units that importance weights can't serve.

It is the log of a ratio of two evidences: Z(1) / Z(0), where Z(t) is the model's with the unit's
likelihood to the power t. A mean of that likelihood over draws without the unit fails for the same
want of overlap as the weights. So chains run at a ladder of powers, and bridge sampling (Meng and
Wong 1996) joins each rung to the next. The user's own draws are the rung at 1.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pminfluence._core.notes.note import Note
from pminfluence._core.runner import task_seeds
from pminfluence._core.types import Array
from pminfluence._posterior.bridge import Bridge, bridged
from pminfluence._posterior.chains import StoppingRule
from pminfluence._posterior.monte_carlo import unreliable_k
from pminfluence._posterior.settling import Settler, match

_GOOD_ERROR, _GOOD_SHARE = 0.05, 0.004
"""Of one unit's elpd: so much, or that share of it. A hundred such errors add up to a half."""
_FAILED = 4
"""Times that error. An estimate with more has settled nothing."""
_STATES = 750
"""For each rung. Fewer would spend most of their time warming up."""
_MOST_ROUNDS, _MOST_RUNGS = 7, 48
"""Each round may double the rungs. So many span a move of about a hundred posterior s.d."""


class Evidence(NamedTuple):
    elpd: float
    mcse: float
    method: str

    @property
    def is_settled(self) -> bool:
        return bool(self.mcse <= _FAILED * _allowed(self.elpd))


def _allowed(elpd: float) -> float:
    return max(_GOOD_ERROR, _GOOD_SHARE * abs(elpd))


@dataclass(eq=False)
class _Ladder:
    unit: int
    terms: dict[float, Array]
    """By power: the unit's log-likelihood at each state."""
    wanted: list[float] = field(default_factory=lambda: [0.0])

    def bridges(self) -> dict[tuple[float, float], Bridge]:
        return {
            (low, high): bridged((high - low) * self.terms[low], (high - low) * self.terms[high])
            for low, high in pairwise(sorted(self.terms))
        }

    def evidence(self, method: str) -> Evidence:
        if 0.0 not in self.terms:
            return Evidence(np.nan, np.inf, method)
        bridges = list(self.bridges().values())
        # A rung serves two bridges, and errs the same way in both.
        below, above = ([getattr(b, side) for b in bridges] for side in ("low_error", "high_error"))
        errors = np.append(below, 0.0) + np.append(0.0, above)
        return Evidence(sum(b.log_ratio for b in bridges), float(np.linalg.norm(errors)), method)

    def plan(self) -> None:
        """Halves the gaps that hold most of the error, until that is small."""
        found, self.wanted = self.evidence(""), []
        if 0.0 not in self.terms or found.mcse <= _allowed(found.elpd):
            return
        errors = {gap: b.low_error + b.high_error for gap, b in self.bridges().items()}
        worst = sorted(errors, key=errors.__getitem__, reverse=True)
        for low, high in worst[: _MOST_RUNGS - len(self.terms)]:
            if errors[low, high] >= 0.6 * errors[worst[0]]:
                # In a normal model 1/s.d. of the term is linear in the power, and at this point
                # the overlap is the same each way.
                wide, narrow = (_spread(self.terms[power]) for power in (low, high))
                self.wanted.append(
                    low + (high - low) / (1 + np.clip(wide / narrow, 0.1, 1e4) ** 0.5)
                )


def _spread(terms: Array) -> float:
    low, high = np.quantile(terms, [0.1, 0.9])
    return float(high - low) + 1e-300


def evidences(settler: Settler, units: Array) -> tuple[list[Evidence], list[Note]]:
    """By chains, or by matched draws where those don't suit; and failing that, sampled again."""
    given = settler.draws.given_effects()
    ladders = [_Ladder(unit, {1.0: given.columns([unit])[:, 0]}) for unit in units.tolist()]
    found = _by_chains(settler, ladders) if settler.by_chains else _by_matching(settler, units)
    failed = [i for i, evidence in enumerate(found) if not evidence.is_settled]
    if not failed:
        return found, []
    results, caveats = settler.sampled_again(units[failed, None])
    for i, result in zip(failed, results):
        if result and result.points is not None:
            ladders[i].terms[0.0] = _terms(settler, ladders[i].unit, result.points)
            again = ladders[i].evidence("refit")
            found[i] = again if again.mcse < found[i].mcse else found[i]
    return found, caveats


def _terms(settler: Settler, unit: int, points: Array) -> Array:
    with np.errstate(all="ignore"):
        terms = settler.draws.model.term_of(points, settler.draws.kept_without([unit]))
    # Without the unit, a state may make its data impossible.
    return np.clip(np.nan_to_num(terms, nan=-np.inf), -1e100, 1e100)


def _by_chains(settler: Settler, ladders: list[_Ladder]) -> list[Evidence]:
    # No quantity need settle, so the rule counts states.
    rule = StoppingRule(np.zeros(len(settler.quantities.names), bool), _STATES)
    for _ in range(_MOST_ROUNDS):
        if not (rungs := [(ladder, power) for ladder in ladders for power in ladder.wanted]):
            break
        sets, powers = [[ladder.unit] for ladder, _ in rungs], np.array([p for _, p in rungs])
        for (ladder, power), run in zip(rungs, settler.chains(sets, [rule] * len(sets), powers)):
            if run and run.has_arrived:
                ladder.terms[power] = _terms(settler, ladder.unit, run.points)
        for ladder in {ladder for ladder, _ in rungs}:
            ladder.plan()
    return [ladder.evidence("chains") for ladder in ladders]


def _by_matching(settler: Settler, units: Array) -> list[Evidence]:
    draws, matcher = settler.draws, settler.quantities.posterior.matcher
    seeds = task_seeds(settler.rng, len(units))
    tasks = [(draws.kept_without([unit]), seed) for unit, seed in zip(units, seeds)]
    found = []
    for matched in settler.runner.map(match, matcher, tasks, "Matching draws"):
        if matched is None or matched.pareto_k > unreliable_k(len(matched.points)):
            found.append(Evidence(np.nan, np.inf, "matched"))
            continue
        error = np.sqrt(np.sum((np.exp(matched.log_weights) - 1 / len(matched.points)) ** 2))
        found.append(Evidence(-matched.log_ratio, float(error / draws.efficiency**0.5), "matched"))
    return found
