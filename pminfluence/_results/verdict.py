"""From a measure and a rule to the flagged cases."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from pminfluence._core.arrays import Array
from pminfluence._core.call_syntax import parse_call
from pminfluence._core.errors import InputError, check_choice
from pminfluence._core.notes import Note
from pminfluence._core.wording import counted, quoted
from pminfluence.cutoffs import Calibrated, Direction, MeanPlusSD, TimesMean

NOTHING_MOVES = Note(
    "Nothing moves under this perturbation, so every case's influence is 0. That happens when "
    "the covariate's coefficient is restricted to 0, or the covariate is not in the likelihood."
)

Rule = MeanPlusSD | TimesMean | Direction | Calibrated | float
Cutoff = Rule | str | None
Null = Callable[[Calibrated], Array]
"""Gives the largest measure of each simulated data set, or NaN where its refit failed."""

_RULES = {
    "calibrated": Calibrated,
    "mean_plus_sd": MeanPlusSD,
    "times_mean": TimesMean,
    "direction": Direction,
}
_ROUNDING = 1 + 1e-9
"""Equal measures, as in a balanced design, must not be flagged for their last digits."""


@dataclass(frozen=True, eq=False)
class Verdict:
    cutoff: float
    order: Array
    """The positions of the flagged units, most influential first."""
    rule: str
    on_direction: bool = False
    p_values: Array | None = None
    caveats: tuple[Note, ...] = ()
    n_failed: int = 0
    borderline: tuple[int, ...] = ()
    """The positions whose verdict another seed may change."""


def as_rule(cutoff: Any, default: Rule) -> Rule:
    if cutoff is None:
        return default
    if isinstance(cutoff, str) and cutoff in _RULES:
        return _read_rule(cutoff)
    if isinstance(cutoff, str):
        try:
            cutoff = float(cutoff)
        except ValueError:
            cutoff = _read_rule(cutoff)
    if isinstance(cutoff, MeanPlusSD | TimesMean | Direction | Calibrated):
        return cutoff
    if isinstance(cutoff, bool) or not isinstance(cutoff, numbers.Real) or np.isnan(float(cutoff)):
        raise InputError(
            f"cutoff must be a number, 'calibrated', or a rule such as pmi.cutoffs.MeanPlusSD(3), "
            f"not {cutoff!r}."
        )
    return float(cutoff)


NOT_JUDGED = Verdict(np.nan, np.zeros(0, int), "not judged")


def is_rule_of_thumb(rule: Rule) -> bool:
    return not isinstance(rule, float | Calibrated)


def _read_rule(text: str) -> Rule:
    example = "calibrated(level=0.01, n_sim=999) or mean_plus_sd(3.5)"
    call = parse_call(text, "cutoff", example)
    name = next((n for n in _RULES if n.replace("_", "") == call.name), call.name)
    check_choice("cutoff", name, _RULES)

    def plain(value: Any) -> Any:
        return int(value) if isinstance(value, float) and value.is_integer() else value

    try:
        return _RULES[name](*map(plain, call.arguments), **{k: plain(v) for k, v in call.keywords})
    except TypeError:
        raise InputError(
            f"Cannot read the cutoff {quoted([text])}. Write it like {example}."
        ) from None


def above(sizes: Array, cutoff: float, counts: Array) -> Array:
    beyond = np.flatnonzero((sizes > cutoff) & counts)
    return beyond[np.argsort(-sizes[beyond], kind="stable")]


def judge(
    rule: Rule,
    sizes: Array,
    counts: Array,
    *,
    direction: Array | None = None,
    null: Null | None = None,
    population: Array | None = None,
) -> Verdict:
    """`population` holds the sizes that set a rule of thumb, if `sizes` are only some of them."""
    if isinstance(rule, Calibrated):
        if null is None:
            raise InputError(
                "A calibrated cutoff is for local_influence, case_deletion and posterior_influence."
                " Here, give a number or a rule of thumb such as pmi.cutoffs.MeanPlusSD()."
            )
        return by_simulation(rule, sizes, counts, null(rule))
    if isinstance(rule, Direction):
        if direction is None:
            raise InputError("This result has no direction. Use a number or another cutoff rule.")
        cutoff = rule.multiple / np.sqrt(np.count_nonzero(counts))
        text = f"|direction| above {rule.multiple:g}/√n, a rule of thumb"
        return Verdict(float(cutoff), above(np.abs(direction), cutoff, counts), text, True)
    if isinstance(rule, float):
        return Verdict(rule, above(sizes, rule, counts), "as given")

    if population is None:
        usable = sizes[counts & np.isfinite(sizes)]
    else:
        usable = population[np.isfinite(population)]
    if len(usable) < 2:
        cutoff, text = np.finfo(float).max, "too few values for a rule"
    elif isinstance(rule, TimesMean):
        cutoff = rule.multiple * usable.mean()
        text = f"{rule.multiple:g} × mean, a rule of thumb"
    else:
        cutoff = usable.mean() + rule.multiple * usable.std(ddof=1)
        text = f"mean + {rule.multiple:g} s.d., a rule of thumb"
        if (len(usable) - 1) / np.sqrt(len(usable)) <= rule.multiple:
            text += f" that can flag nothing among only {len(usable)}"
    return Verdict(float(cutoff), above(sizes / _ROUNDING, cutoff, counts), text)


def by_simulation(rule: Calibrated, sizes: Array, counts: Array, simulated: Array) -> Verdict:
    maxima = np.sort(simulated[~np.isnan(simulated)]) * _ROUNDING
    n_failed = len(simulated) - len(maxima)
    p_values = (1 + len(maxima) - np.searchsorted(maxima, sizes)) / (len(maxima) + 1)
    # The design alone makes a measure infinite, so it is that in every simulation.
    p_values[np.isinf(sizes)] = 1.0
    p_values[np.isnan(sizes)] = np.nan
    rank = int(rule.level * (len(maxima) + 1) + 1e-9)
    cutoff = float(maxima[-rank]) if rank else np.inf
    caveats = []
    if n_failed:
        caveats.append(
            Note(
                f"{n_failed} of {counted(len(simulated), 'simulated data set')} could not be "
                f"refitted. The cutoff rests on the other {len(simulated) - n_failed}, so its "
                "level is "
                f"approximate{'' if rank > 0 else ', and they are too few to flag anything'}. A "
                "simpler model, or method='map', fails less often."
            )
        )
    text = f"calibrated at level {rule.level:g} by {counted(len(maxima), 'simulation')}"
    flagged = above(sizes, cutoff, counts & np.isfinite(sizes))
    doubtful = _in_doubt(rule.level, np.where(counts, sizes, np.nan), maxima)
    return Verdict(cutoff, flagged, text, False, p_values, tuple(caveats), n_failed, doubtful)


def _in_doubt(level: float, sizes: Array, maxima: Array) -> tuple[int, ...]:
    """Where the level lies within the p-value's 99.9% Monte Carlo interval."""
    fewest, most = stats.binom.interval(0.999, len(maxima), level)
    beyond = len(maxima) - np.searchsorted(maxima, sizes)
    # A few simulations can't bound a p-value, but a size far beyond them all is in no doubt.
    doubtful = (fewest <= beyond) & (beyond <= most) & (sizes < 2 * maxima[-1])
    return tuple(above(sizes, -np.inf, doubtful).tolist())
