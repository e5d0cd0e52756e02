"""What `claim_influence` returns, and its words. A stored report can make one too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.notes.note import Note, warned
from pminfluence._core.types import Array
from pminfluence._core.wording import listing, printable
from pminfluence._results.intervals import chance_text
from pminfluence._results.result import CaseResult
from pminfluence._results.units import Units

_NOTABLE = 0.01
"""A smaller change of a probability doesn't show in two decimals."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClaimInfluence(CaseResult):
    """What ``claim_influence`` returns. Its ``flagged`` are its ``flips``.

    Attributes
    ----------
    claim : str
    baseline : float
        The claim's posterior probability.
    required : float
        The ``probability=`` that it must reach.
    holds : bool
        Whether it does.
    probability, mcse : DataArray
        Its probability without each case, and the Monte Carlo standard error of that.
    change : DataArray
        ``probability`` less ``baseline``.
    method, pareto_k : DataArray
        As in ``posterior_deletion``.
    flips : list
        The cases without each of which ``holds`` is reversed, the furthest first.
    fewest : list
        The smallest set found without which it is. A smaller one may exist. It is empty if none of
        up to ``max_cases`` was found and confirmed.
    fewest_probability : float
        Without that set, or NaN.
    max_cases : int
    prior_probability : Series
        With each top-level prior in turn raised to the power 0.5. It is empty if they are unknown.
    """

    claim: str
    baseline: float
    required: float
    holds: bool
    probability: xr.DataArray
    mcse: xr.DataArray
    change: xr.DataArray
    method: xr.DataArray
    pareto_k: xr.DataArray
    flips: list[Any]
    fewest: list[Any]
    fewest_probability: float
    max_cases: int
    prior_probability: pd.Series

    _measures = ("change", "probability", "mcse", "pareto_k", "method")
    _signed = True

    def _remarks(self) -> list[str]:
        texts = [standing(self), by_units(self, self._units.noun), by_prior(self)]
        return [" ".join(filter(None, texts))]

    def _verdict(self) -> str:
        return f"Each of these reverses that alone: {listing(self.flips, 12) or 'none'}."


def claim_result(
    *,
    claim: str,
    required: float,
    baseline: float,
    units: Units,
    columns: Mapping[str, Array],
    flips: Sequence[int],
    fewest: Sequence[int],
    fewest_probability: float,
    max_cases: int,
    by_prior: pd.Series,
    caveats: Sequence[Note] = (),
) -> ClaimInfluence:
    """`flips` and `fewest` are positions. The caveats are issued as warnings here."""
    by_unit = {**columns, "change": columns["probability"] - baseline}
    arrays: dict[str, Any] = {name: units.array(values, name) for name, values in by_unit.items()}
    flipped = units.labels[list(flips)].tolist()
    return ClaimInfluence(
        claim=claim,
        baseline=baseline,
        required=required,
        holds=bool(baseline >= required),
        **arrays,
        flips=flipped,
        fewest=units.labels[list(fewest)].tolist(),
        fewest_probability=fewest_probability,
        max_cases=max_cases,
        prior_probability=by_prior.rename("probability").rename_axis("prior"),
        cutoff=np.nan,
        flagged=list(flipped),
        rule=f"the probability crosses {required:g}",
        p_value=None,
        n_failed=0,
        caveats=warned(caveats),
        _title="Claim influence",
        _units=units,
        _judged="change",
    )


def plain_data(result: ClaimInfluence) -> dict[str, Any]:
    """The arguments of `claim_result` that give it again, but for the units."""
    labels = result.probability.get_index("case")
    names = "claim", "required", "baseline", "fewest_probability", "max_cases"
    columns = "probability", "mcse", "method", "pareto_k"
    return {name: getattr(result, name) for name in names} | {
        "columns": {name: getattr(result, name).values for name in columns},
        "flips": [labels.get_loc(label) for label in result.flips],
        "fewest": [labels.get_loc(label) for label in result.fewest],
        "by_prior": result.prior_probability,
    }


def relabelled(result: ClaimInfluence, units: Units) -> ClaimInfluence:
    return replace(claim_result(units=units, **plain_data(result)), caveats=result.caveats)


def standing(result: ClaimInfluence) -> str:
    return (
        f"The probability of {printable(result.claim)} is {chance_text(result.baseline)}, which "
        f"{'reaches' if result.holds else 'is short of'} {result.required:g}."
    )


def _most_against(result: ClaimInfluence, chances: Array) -> int:
    """The place of the probability that goes furthest towards reversing the verdict."""
    return int(np.argmin(chances) if result.holds else np.argmax(chances))


def by_units(result: ClaimInfluence, noun: str) -> str:
    """`noun` is such as "case", or "site" for a grouping's groups."""
    chances = result.probability.to_series()
    place = _most_against(result, chances.to_numpy())
    after = chance_text(chances.iloc[place])
    without = f"without {noun} {printable(chances.index[place])} it is {after}"
    if result.flips and abs(chances.iloc[place] - result.required) < 2 * result.mcse.values[place]:
        return f"One {noun} takes it to that bar, within Monte Carlo error: {without}."
    if others := result.flips[1:]:
        also = (
            f"Any one of {listing(others, 3)}" if others[1:] else f"So does {printable(others[0])}"
        )
        return f"One {noun} reverses that: {without}. {also}{' does so too' * bool(others[1:])}."
    if result.flips:
        return f"One {noun} reverses that: {without}."
    furthest = f"at {'worst' if result.holds else 'best'}, {without}"
    if abs(chances.iloc[place] - result.baseline) < _NOTABLE / 2:
        furthest = f"none takes it {'down' if result.holds else 'up'} by {_NOTABLE}"
    if result.fewest:
        return (
            f"No single {noun} reverses that ({furthest}), but {len(result.fewest):,} of the "
            f"{len(chances):,} were found that do together: without {listing(result.fewest, 10)} "
            f"it is {chance_text(result.fewest_probability)}."
        )
    sets = f", nor any set of up to {result.max_cases:,} that was tried" * (result.max_cases > 1)
    return f"No single {noun} reverses that ({furthest}){sets}."


def by_prior(result: ClaimInfluence) -> str:
    """The prior that reverses the verdict, or else the one that changes the probability most."""
    if (chances := result.prior_probability).empty:
        return ""
    place = _most_against(result, chances.to_numpy())
    if not (is_reversed := (chances.iloc[place] >= result.required) != result.holds):
        place = int((chances - result.baseline).abs().to_numpy().argmax())
    name, after = printable(chances.index[place]), chances.iloc[place]
    if not is_reversed and abs(after - result.baseline) < _NOTABLE:
        return f"Halving a prior's weight changes it by less than {_NOTABLE}."
    return (
        f"The prior on {name} {'decides it' if is_reversed else 'matters most to it'}: with that "
        f"at half its weight, it is {chance_text(after)}."
    )
