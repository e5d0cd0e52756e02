"""What `claim_influence` returns, and its words. A stored report can make one too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array
from pminfluence._core.notes import Note, warned
from pminfluence._core.wording import TRIAL, capitalised, listing, printable
from pminfluence._results.result import CaseResult, chance_text
from pminfluence._results.units import Units

_NOTABLE = 0.01
"""A smaller change of a probability doesn't show in two decimals."""


@dataclass(frozen=True)
class Assumptions:
    """A claim under other priors and likelihoods, as plain data. Each is by name."""

    priors: dict[str, float] = field(default_factory=dict)
    laws: dict[str, float] = field(default_factory=dict)
    """The probabilities, or NaN where one is unsettled."""
    wordings: dict[str, str] = field(default_factory=dict)
    law_wordings: dict[str, str] = field(default_factory=dict)
    tipping: dict[str, float] = field(default_factory=dict)
    tipping_wordings: dict[str, str] = field(default_factory=dict)
    curves: dict[str, list[tuple[float, float]]] = field(default_factory=dict)


def _series(values: Mapping[str, float], index: str, name: str) -> pd.Series:
    return pd.Series(values, dtype=float, name=name).rename_axis(index)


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
        Its probability without each case, and the Monte Carlo standard error of that. Both are NaN
        for a case that is unsettled.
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
        With each prior at twice or at half its width, whichever is nearer to reversing ``holds``.
        It is empty if they are unknown.
    prior_tipping : Series
        For each prior, the scale nearest 1 at which ``holds`` is reversed; NaN if it is at none
        from 1/32 to 32. It lacks a prior whose search was cut short. A report seeks only one.
    prior_curves : DataFrame
        The probability by scale and prior, wherever it was worked out.
    likelihood_probability : Series
        Under each wider likelihood.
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
    _assumptions: Assumptions
    _reach: Array
    """The probabilities; and for an unsettled unit its weights', which fall short of the truth."""
    _is_unchecked: Array
    _is_doubted: bool
    _are_priors_doubted: bool
    """Whether something forbids an all-clear, whatever the figures are."""

    _measures = ("change", "probability", "mcse", "pareto_k", "method")
    _signed = True

    @property
    def prior_probability(self) -> pd.Series:
        return _series(self._assumptions.priors, "prior", "probability")

    @property
    def prior_tipping(self) -> pd.Series:
        return _series(self._assumptions.tipping, "prior", "scale")

    @property
    def prior_curves(self) -> pd.DataFrame:
        curves = {
            name: pd.Series(dict(x), dtype=float) for name, x in self._assumptions.curves.items()
        }
        return pd.DataFrame(curves).sort_index().rename_axis(index="scale", columns="prior")

    @property
    def likelihood_probability(self) -> pd.Series:
        return _series(self._assumptions.laws, "law", "probability")

    def _remarks(self) -> list[str]:
        texts = [standing(self), by_units(self, self._units), by_prior(self), by_law(self)]
        return [" ".join(filter(None, texts))]

    def _sizes(self) -> Array:
        return np.abs(self._reach - self.baseline)

    def _verdict(self) -> str:
        return f"Each of these reverses that alone: {listing(self.flips, 12) or 'none was found'}."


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
    assumptions: Assumptions,
    is_doubted: bool = False,
    are_priors_doubted: bool = False,
    caveats: Sequence[Note] = (),
) -> ClaimInfluence:
    """`flips` and `fewest` are positions. The caveats are issued as warnings here."""
    by_unit = {**columns, "change": columns["probability"] - baseline}
    # Reports stored before format 8 have neither.
    reach = by_unit.pop("reach", columns["probability"])
    is_unchecked = by_unit.pop("is_unchecked", np.zeros(len(reach), bool))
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
        _assumptions=assumptions,
        cutoff=np.nan,
        flagged=list(flipped),
        rule=f"the probability crosses {required:g}",
        p_value=None,
        n_failed=0,
        caveats=warned(caveats),
        _reach=reach,
        _is_unchecked=is_unchecked,
        _is_doubted=is_doubted,
        _are_priors_doubted=are_priors_doubted,
        _title="Claim influence",
        _units=units,
        _judged="change",
    )


def plain_data(result: ClaimInfluence) -> dict[str, Any]:
    """The arguments of `claim_result` that give it again, but for the units."""
    places = {label: i for i, label in enumerate(result.probability.get_index("case"))}
    names = "claim", "required", "baseline", "fewest_probability", "max_cases"
    columns = "probability", "mcse", "method", "pareto_k"
    return {name: getattr(result, name) for name in names} | {
        "columns": {name: getattr(result, name).values for name in columns}
        | {name: getattr(result, f"_{name}") for name in ("reach", "is_unchecked")},
        **{
            name: getattr(result, f"_{name}")
            for name in ("is_doubted", "are_priors_doubted", "assumptions")
        },
        "flips": [places[label] for label in result.flips],
        "fewest": [places[label] for label in result.fewest],
    }


def relabelled(result: ClaimInfluence, units: Units) -> ClaimInfluence:
    return replace(claim_result(units=units, **plain_data(result)), caveats=result.caveats)


def standing(result: ClaimInfluence) -> str:
    return (
        f"The probability of {printable(result.claim)} is {chance_text(result.baseline)}, which "
        f"{'reaches' if result.holds else 'is short of'} {result.required:g}."
    )


def most_against(result: ClaimInfluence, chances: Array) -> int:
    """The place of the probability that goes furthest towards reversing the verdict."""
    return int(np.nanargmin(chances) if result.holds else np.nanargmax(chances))


def chance_or_bound(result: ClaimInfluence, chance: float, error: float, is_unsettled: bool) -> str:
    if is_unsettled:
        return f"{chance:.2f} or {'less' if chance < result.baseline else 'more'}"
    return chance_text(chance, error)


def by_units(result: ClaimInfluence, units: Units) -> str:
    noun = units.noun
    facts, chances = plain_data(result), result.probability.to_series()
    reach, errors = facts["columns"]["reach"], result.mcse.values
    place, others = most_against(result, reach), result.flips[1:]
    after = chance_or_bound(result, reach[place], errors[place], np.isnan(chances.iloc[place]))
    without = f"without {units.name(np.array([place]))} it is {after}"
    if result.flips and abs(reach[place] - result.required) < 2 * errors[place]:
        return f"One {noun} takes it to that bar, which is borderline: {without}."
    if others:
        also = (
            f"Any one of {listing(others, 3)}" if others[1:] else f"So does {printable(others[0])}"
        )
        return f"One {noun} reverses that: {without}. {also}{' does so too' * bool(others[1:])}."
    if result.flips:
        return f"One {noun} reverses that: {without}."
    furthest = f"at {'worst' if result.holds else 'best'}, {without}"
    furthest += ", which is borderline" * bool(
        abs(reach[place] - result.required) < 2 * errors[place]
    )
    if abs(reach[place] - result.baseline) < _NOTABLE / 2:
        furthest = f"none takes it {'down' if result.holds else 'up'} by {_NOTABLE}"
    is_open = facts["is_doubted"] or facts["columns"]["is_unchecked"].any()
    opening = (
        f"Whether one {noun} reverses that is unchecked"
        if is_open
        else f"No single {noun} reverses that ({furthest})"
    )
    if is_open and not facts["columns"]["is_unchecked"].any():
        opening += f" (as far as was seen, {furthest})"
    if result.fewest:
        which = listing(result.fewest, 10) if units.copies is None else TRIAL.naming(result.fewest)
        return (
            f"{opening}, but {len(result.fewest):,} of the {units.total:,} were found that do "
            f"together: without {which} it is "
            f"{chance_text(result.fewest_probability, _NOTABLE)}."
        )
    sets = f", nor any set of up to {result.max_cases:,} that was tried"
    return f"{opening}{sets * (result.max_cases > 1 and not is_open)}."


def by_prior(result: ClaimInfluence) -> str:
    """The prior that goes furthest towards reversing the verdict."""
    is_doubted = plain_data(result)["are_priors_doubted"]
    if (chances := result.prior_probability.dropna()).empty:
        return "The priors are unchecked." * bool(is_doubted and len(result.prior_probability))
    place = most_against(result, chances.to_numpy())
    is_reversed = (chances.iloc[place] >= result.required) != result.holds
    name, after = chances.index[place], chances.iloc[place]
    change = plain_data(result)["assumptions"].wordings[name]
    if is_reversed:
        return f"A prior decides it: {change} it is {chance_text(after, _NOTABLE)}."
    if is_doubted:
        return "Not all the priors could be checked."
    text = (
        f"At {'worst' if result.holds else 'best'}, {change} it is {chance_text(after, _NOTABLE)}."
    )
    return f"{text} {tipping_text(result)}".strip()


def tipping_text(result: ClaimInfluence) -> str:
    if (scales := result.prior_tipping.dropna()).empty:
        return ""
    change = plain_data(result)["assumptions"].tipping_wordings[np.log(scales).abs().idxmin()]
    return f"It {'falls to' if result.holds else 'reaches'} {result.required:g} {change}."


def by_law(result: ClaimInfluence) -> str:
    wordings = plain_data(result)["assumptions"].law_wordings
    return " ".join(
        f"{capitalised(wordings[law])} it is "
        f"{'unsettled' if np.isnan(p) else chance_text(p, _NOTABLE)}."
        for law, p in result.likelihood_probability.items()
    )
