"""What a claim's posterior probability rests on."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pminfluence._core.arrays import Array, Seed, largest
from pminfluence._core.errors import InputError, check_count, check_share, unknown
from pminfluence._core.notes import Note, optional
from pminfluence._core.runner import Runner
from pminfluence._core.wording import printable, quoted
from pminfluence._data.posterior_trees import variables_in
from pminfluence._models.graph import derived_names
from pminfluence._posterior.assumptions import (
    USUAL_SCALES,
    as_wide,
    has_wider_laws,
    under_wider_laws,
    widened,
)
from pminfluence._posterior.claim_text import Reference, Term, parse_claim
from pminfluence._posterior.deletion import unsettled_notes
from pminfluence._posterior.draws import Draws, deletion_draws
from pminfluence._posterior.monte_carlo import mean_error
from pminfluence._posterior.outcomes import Changes, Outcomes, Tolerance
from pminfluence._posterior.quantities import Choice, Quantities, quantities_of
from pminfluence._posterior.reading import Posterior, read_question
from pminfluence._posterior.removal import Remover, size_for
from pminfluence._posterior.settling import Work, settle
from pminfluence._results.claim import Assumptions, ClaimInfluence, claim_result
from pminfluence._results.units import Units

# A claim as two quantities of the posterior: its margin, and whether it is true.

MARGIN, PROBABILITY = 0, 1
"""The quantities' places. The second is 1 where the claim is true, so its mean is that."""
_WIDEST = 0.5
"""An indicator's largest s.d. It is the unit of its moves, for its own may be 0."""
_FEW = 20
"""Draws on one side of an indicator. With fewer, its covariance with the cases is mostly noise."""
_FEW_VALUES = 0.1
"""A margin with fewer distinct values than this share of the draws has no smooth quantile."""


@dataclass(frozen=True, eq=False)
class Claim:
    text: str
    required: float
    quantities: Quantities
    has_margin: bool
    """If not, the first quantity is the indicator less the required probability."""

    @property
    def baseline(self) -> float:
        return float(self.quantities.means[PROBABILITY])

    @property
    def holds(self) -> bool:
        return self.baseline >= self.required

    @property
    def keeps_its_meaning(self) -> bool:
        """Under a wider likelihood. The errors' scale doesn't."""
        of_errors = self.quantities.posterior.with_model.observed_model.error_parameters()
        return set(of_errors).isdisjoint(self.quantities.inputs)

    def against(self, chances: Array) -> Array:
        """How far each goes towards reversing the verdict."""
        return (self.baseline - chances) * (1 if self.holds else -1)

    def caveats(self) -> list[Note]:
        indicator, notes = self.quantities.values[:, [PROBABILITY]], []
        (error,) = mean_error(indicator.reshape(self.quantities.posterior.n_chains, -1, 1))
        if abs(self.baseline - self.required) < 2 * error:
            notes.append(
                Note(
                    f"The claim's probability is within Monte Carlo error ({float(error):.2g}) of "
                    "the one required, so chance decides whether it holds, and nearly any case "
                    "reverses that. Sample for longer."
                )
            )
        if not self.has_margin and min(self.baseline, 1 - self.baseline) * len(indicator) < _FEW:
            notes.append(
                Note(
                    "Nearly all the draws agree on the claim, so they hardly show which cases "
                    "pull against it, and a small set may have been missed. Write it as a "
                    "comparison of continuous quantities, in text or as a function that gives "
                    "their difference."
                )
            )
        return notes


def read_claim(posterior: Posterior, claim: Any, quantities: Choice, required: float) -> Claim:
    if isinstance(claim, str):
        text, (parts, margin) = claim.strip(), _of_text(posterior, claim, quantities)
    elif callable(claim):
        name = getattr(claim, "__name__", "")
        text, parts = (
            name if name.isidentifier() else "the claim",
            quantities_of(posterior, {"claim": claim}),
        )
        if len(parts.names) > 1:
            raise InputError(
                f"A claim needs one number for each draw, and that function gives "
                f"{quoted(parts.names)}. Choose one, or sum them up."
            )
        margin = _first_column
    else:
        raise InputError(
            "claim takes text such as 'b > 0', or a function of the posterior such as "
            f"lambda draws: draws['b'] > 0, not {type(claim).__name__}."
        )
    with np.errstate(all="ignore"):
        margins = margin(parts.values)
    if np.isnan(margins).any():
        raise InputError(
            f"The claim {quoted([text])} is neither true nor false at some draws, as with the log "
            "of a negative number. Write it in a way that is defined for all."
        )
    has_margin = len(np.unique(margins)) > _FEW_VALUES * len(margins)
    low, middle, high = np.quantile(np.clip(margins, -1e150, 1e150), [0.25, 0.5, 0.75])
    reach = abs(middle) + 5 * (high - low) or 1.0

    def columns(values: Array) -> Array:
        with np.errstate(all="ignore"):
            found = np.nan_to_num(margin(values), nan=0.0)
            # Nearly linear over the draws, but a ratio's heavy tails can't swamp the covariances.
            guide = np.arcsinh(np.clip(found / reach, -1e6, 1e6))
        return np.column_stack([guide if has_margin else (found > 0) - required, found > 0])

    def read(drawn: xr.Dataset) -> tuple[list[str], Array]:
        return names, columns(np.hstack([part(drawn)[1] for part in parts.readers], dtype=float))

    names, least = ["margin", "probability"], np.array([0.0 if has_margin else _WIDEST, _WIDEST])
    judged = Quantities(posterior, names, columns(parts.values), [read], parts.names, least)
    return Claim(text, required, judged, has_margin)


def _first_column(values: Array) -> Array:
    return values[:, 0]


def _of_text(posterior: Posterior, text: str, quantities: Choice) -> tuple[Quantities, Term]:
    functions = quantities if isinstance(quantities, Mapping) else {}
    variables = [*variables_in(posterior.tree, "posterior"), *functions]
    if posterior.sampled:
        variables += [name.partition("[")[0] for name in posterior.names]
        variables += derived_names(posterior.sampled.model.graph)
    parsed = parse_claim(text, set(map(str, variables)))
    parts, references, start = list[Quantities](), [], 0
    for name in parsed.names:
        whole, own = _elements(posterior, name, functions, name in parsed.ranked)
        columns = range(start, start := start + len(whole.names))
        parts.append(whole)
        references.append(
            Reference([columns[j] for j in own], columns, [whole.names[j] for j in own])
        )
    names = [name for part in parts for name in part.names]
    values = np.hstack([part.values for part in parts])
    readers = [read for part in parts for read in part.readers]
    with np.errstate(all="ignore"):
        return Quantities(posterior, names, values, readers), parsed.margin(references, values)


def _elements(
    posterior: Posterior, name: str, functions: Mapping[str, Any], is_ranked: bool
) -> tuple[Quantities, Sequence[int]]:
    """What must be read for a name, and its own places in that. Its labels may be written with
    quotes, or without spaces.
    """
    variable, _, labels = name.partition("[")
    if name in functions or name in variables_in(posterior.tree, "posterior"):
        variable, labels = name, ""
    cells = [label.strip().strip("'\"") for label in labels[:-1].split(",")]
    tidy = f"{variable}[{', '.join(cells)}]" if labels else name
    if variable not in functions and not is_ranked:
        own = quantities_of(posterior, [name if name in posterior.names else tidy])
        return own, range(len(own.names))
    chosen: Choice = {variable: functions[variable]} if variable in functions else [variable]
    whole = quantities_of(posterior, chosen)
    if not labels:
        return whole, range(len(whole.names))
    if not (places := [j for j, element in enumerate(whole.names) if element in (name, tidy)]):
        raise unknown("element in the claim", name, whole.names)
    return (whole, places[:1]) if is_ranked else (whole.take(np.array(places[:1])), [0])


# What a claim's posterior probability rests on.

_MOST_DOUBLINGS = 5
"""Of a prior's width. One that is 32 times as wide, or as narrow, is another belief."""
_FEWEST_SOUGHT, _SHARE_SOUGHT = 5, 0.1
"""How many units may go, by default. With more a claim falls just for want of data."""


def claim_influence(
    idata: Any,
    model: Any,
    claim: str | Callable[[xr.Dataset], Any],
    *,
    probability: float = 0.95,
    by: Any = None,
    max_cases: int | None = None,
    quantities: Choice = None,
    var_name: str | Sequence[str] | None = None,
    data: Any = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> ClaimInfluence:
    """A claim's posterior probability without each case, and the fewest found that overturn it.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Fit, pm.Model, bambi.Model or None
        With None the draws can only be reweighted, which fails for the cases that matter most.
    claim : str or function
        Text such as ``"rate[east] > rate[west]"`` or ``"abs(b) < 0.1"``, of the posterior's names
        as ArviZ prints them, arithmetic, comparisons, ``and``, ``or``, ``not``, ``abs``, ``exp``
        and ``log``; ``max``, ``min``, ``mean`` and ``sum`` of a vector or of several terms; and
        ``rank(v[label])``, where 1 is the largest. Any name may stand in backticks. It is parsed,
        and never run as code. Or a function of the posterior
        ``Dataset`` that gives, for each draw, a truth value or a number that is positive where the
        claim is true. The number guides the search better.
    probability : float, default 0.95
        The claim holds if its probability reaches this.
    by, var_name, data
        As for ``posterior_influence``. A group takes its own effects with it. For binomial
        counts, ``by="trial"`` leaves out single trials: ``(row, "success")`` or
        ``(row, "failure")``. ``fewest`` then repeats a label for several.
    max_cases : int, optional
        The most that ``fewest`` may have. The default is a tenth of them, and at least 5, but no
        more than a third.
    quantities : dict, optional
        Further names for the text to use, as for ``posterior_deletion``.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    ClaimInfluence

    References
    ----------
    Nguyen, Giordano, Meager and Broderick (2024). Sensitivity of MCMC-based analyses to small-data
    removal. arXiv:2408.07240.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> result = pmi.claim_influence(idata, fit, "discharge < -0.3", progressbar=False)
    >>> result.holds, result.flips
    (False, [16])
    """
    check_share("probability", probability)
    if max_cases is not None:
        check_count("max_cases", max_cases, 0)
    work = Work.unlimited(random_seed, Runner(executor, progressbar))
    with work.runner.step("Reading the model"):
        posterior = read_question(idata, model, var_name, data)
        stated = read_claim(posterior, claim, quantities, float(probability))
        judged, units = stated.quantities, posterior.units(by, may_be_trials=True)
        terms = deletion_draws(posterior, units, judged.values, judged.names, work.budget)
    judge, caveats = ClaimJudge(stated, work), [*posterior.caveats, *stated.caveats()]
    outcomes, assumed = judge.after_each(terms), Assumed()
    if posterior.has_priors:
        with optional(caveats, Note("The priors' influence could not be worked out.")):
            assumed.priors = judge.after_each(widened(judged))
            caveats += [*assumed.priors.draws.caveats, *unsettled_notes(assumed.priors)]
            judge.seek_tipping(assumed, caveats)
    if has_wider_laws(posterior) and stated.keeps_its_meaning:
        with optional(caveats, Note("No wider likelihood could be tried.")):
            assumed.laws = judge.after_each(under_wider_laws(judged, work))
            caveats += unsettled_notes(assumed.laws)
    caveats += [*unsettled_notes(outcomes), *filter(None, [posterior.doubt])]
    return judge.result(outcomes, max_cases, assumed, caveats)


def usual_limit(units: Units) -> int:
    n_units = units.total
    return min(max(_FEWEST_SOUGHT, int(np.ceil(_SHARE_SOUGHT * n_units))), max(n_units // 3, 1))


@dataclass(eq=False)
class Assumed:
    """A claim under other assumptions."""

    priors: Outcomes | None = None
    """Each at the usual scales."""
    laws: Outcomes | None = None
    curves: dict[str, dict[float, float]] = field(default_factory=dict)
    tipping: dict[str, float] = field(default_factory=dict)

    def plain(self, claim: Claim) -> Assumptions:
        priors, wordings = self._nearest(claim, self.priors)
        laws, law_wordings = self._nearest(claim, self.laws)
        posterior, tipping = claim.quantities.posterior, self.tipping
        at_tips = {
            name: as_wide(posterior, name, float(f"{scale:.2g}")).wording
            for name, scale in tipping.items()
            if not np.isnan(scale)
        }
        curves = {name: sorted(curve.items()) for name, curve in self.curves.items()}
        return Assumptions(priors, laws, wordings, law_wordings, tipping, at_tips, curves)

    @staticmethod
    def _nearest(
        claim: Claim, outcomes: Outcomes | None
    ) -> tuple[dict[str, float], dict[str, str]]:
        """For each name, the change that is nearest to reversing the verdict. One that is unsettled
        may be that, unless another does reverse it.
        """
        if outcomes is None:
            return {}, {}
        chances = np.where(outcomes.is_unsettled, np.nan, probabilities(outcomes))
        at_the_bar = claim.against(np.array(claim.required))
        against = pd.Series(np.nan_to_num(claim.against(chances), nan=float(at_the_bar)))
        places = against.groupby(outcomes.draws.units.labels, sort=False).idxmax()
        return (
            {name: float(chances[i]) for name, i in places.items()},
            {name: outcomes.draws.assumptions[i].wording for name, i in places.items()},
        )


@dataclass(frozen=True, eq=False)
class ClaimJudge:
    claim: Claim
    work: Work
    only_extremes: bool = False
    """Whether only the lowest and the highest probability are printed, as in a report."""

    @property
    def _wanted(self) -> Tolerance:
        judged, is_chance = self.claim.quantities, np.arange(2) == PROBABILITY
        bars = np.where(is_chance, (self.claim.required - judged.means) / judged.scales, np.nan)
        printed = _extremes if self.only_extremes else is_chance
        return Tolerance(bars[None], clearing=is_chance, printed=printed)

    def after_each(self, terms: Draws, earlier: Outcomes | None = None) -> Outcomes:
        """Without each unit of those terms, or with each change of an assumption."""
        judged = self.claim.quantities
        draws = replace(terms, parameters=judged.values[terms.used], names=judged.names)
        return settle(Changes.each(draws), judged, self._wanted, self.work, earlier)

    def seek_tipping(self, assumed: Assumed, caveats: list[Note]) -> None:
        """By factors of 2 in both directions, and then once more between the last two."""
        claim, first = self.claim, assumed.priors
        assert first
        names = first.draws.units.labels
        curves = assumed.curves = {name: {1.0: claim.baseline} for name in names}
        sought = (
            [names[claim.against(probabilities(first)).argmax()]]
            if self.only_extremes
            else list(curves)
        )

        def note(pairs: Sequence[tuple[str, float]], outcomes: Outcomes) -> None:
            for (name, scale), chance, is_lost in zip(
                pairs, probabilities(outcomes), outcomes.is_unsettled
            ):
                curves[name][scale] = np.nan if is_lost else float(chance)

        def follow(pairs: Sequence[tuple[str, float]]) -> None:
            if pairs:
                judge = replace(self, only_extremes=False)
                note(pairs, judge.after_each(widened(claim.quantities, chosen=pairs)))

        note(list(zip(names, itertools.cycle(USUAL_SCALES))), first)
        for step in range(2, _MOST_DOUBLINGS + 1):
            waiting = [name for name in sought if np.isnan(_crossing(claim, curves[name]))]
            follow(
                [
                    (name, k**step)
                    for name in waiting
                    for k in USUAL_SCALES
                    if np.isfinite(curves[name].get(k ** (step - 1), np.nan))
                ]
            )
        guesses = {name: _crossing(claim, curves[name]) for name in sought}
        follow(
            [
                (name, scale)
                for name, scale in guesses.items()
                if scale > 0 and scale not in curves[name]
            ]
        )
        for name in sought:
            scale, curve = _crossing(claim, curves[name]), curves[name]
            reach = np.abs(np.log([x for x in curve if np.isnan(curve[x])]))
            if not (reach < np.nan_to_num(abs(np.log(scale)), nan=np.inf) - 1e-9).any():
                assumed.tipping[name] = scale
            elif not self.only_extremes:
                caveats.append(
                    Note(
                        f"The width at which the prior on {printable(name)} would tip the claim "
                        "is not known: some are unsettled.",
                        is_warning=False,
                    )
                )
        assumed.curves = {
            name: {x: p for x, p in own.items() if np.isfinite(p)} for name, own in curves.items()
        }

    def result(
        self,
        outcomes: Outcomes,
        most: int | None,
        assumed: Assumed,
        caveats: Sequence[Note] = (),
    ) -> ClaimInfluence:
        claim, caveats, units = self.claim, list(caveats), outcomes.draws.units
        reach, scale = probabilities(outcomes), claim.quantities.scales[PROBABILITY]
        errors = outcomes.stated.mcse[:, PROBABILITY] * scale
        chances = np.where(outcomes.is_unsettled, np.nan, reach)
        is_unchecked = outcomes.is_unchecked & units.counted
        spared = list(units.sole_informers)
        reach[spared], chances[spared], is_unchecked[spared] = claim.baseline, np.nan, True
        against = claim.against(reach)
        is_flip = ((reach >= claim.required) != claim.holds) & units.counted
        flips = np.flatnonzero(is_flip)[largest(against[is_flip], int(is_flip.sum()))].tolist()
        most = min(usual_limit(units) if most is None else most, max(units.total - 1, 0))
        fewest, after = [], np.nan
        if most and flips:
            fewest = sorted(flips, key=outcomes.is_unsettled.__getitem__)[:1]
            after = chances[fewest[0]]
        elif most > 1:
            fewest, after, error = self._fewest(outcomes.draws, most, caveats)
            if len(fewest) == 1:
                # Its first figure was within Monte Carlo error of the bar. This one is beyond it.
                chances[fewest], reach[fewest], errors[fewest], flips = after, after, error, fewest
        posterior, by_prior = claim.quantities.posterior, assumed.priors
        is_doubted = posterior.doubt is not None
        return claim_result(
            is_doubted=is_doubted,
            are_priors_doubted=is_doubted
            or bool(by_prior and by_prior.is_unchecked.any())
            or bool(posterior.sampled and posterior.sampled.unvaried_priors),
            claim=claim.text,
            required=claim.required,
            baseline=claim.baseline,
            units=units,
            columns={
                "probability": chances,
                "mcse": errors,
                "method": outcomes.methods.astype(str),
                "pareto_k": outcomes.pareto_k,
                "reach": reach,
                "is_unchecked": is_unchecked,
            },
            flips=flips,
            fewest=fewest,
            fewest_probability=float(after),
            max_cases=most,
            assumptions=assumed.plain(claim),
            caveats=caveats,
        )

    def _fewest(
        self, draws: Draws, most: int, caveats: list[Note]
    ) -> tuple[list[int], float, float]:
        claim, judged, is_hurried = self.claim, self.claim.quantities, self.work.budget.is_limited
        size = size_for(draws.units, is_hurried)
        wanted = replace(self._wanted, clearing=False, printed=False, most_size=size)
        remover = Remover(judged, draws.serving(judged.involving), wanted, self.work)
        # P(margin > 0) ≥ p just where the margin's quantile at 1 − p is above 0.
        sign, share = (1.0, 1 - claim.required) if claim.holds else (-1.0, claim.required)
        goal = remover.goal(sign, share if claim.has_margin else None)
        if is_hurried and not remover.is_within_reach(goal, most):
            return [], np.nan, np.nan
        smallest = remover.fewest([goal], most)
        caveats += smallest.caveats
        if not smallest.achieved:
            return [], np.nan, np.nan
        chance = float(np.clip(smallest.sample.means[PROBABILITY], 0, 1))
        return smallest.positions, chance, smallest.sample.errors[PROBABILITY]


def _crossing(claim: Claim, curve: Mapping[float, float]) -> float:
    """The scale nearest 1 at which it meets the bar, by its probit against the log of the scale."""
    known = np.array(sorted(item for item in curve.items() if np.isfinite(item[1])))
    logs, gaps = np.log(known[:, 0]), special.ndtri(np.clip(known[:, 1], 1e-4, 1 - 1e-4))
    gaps -= special.ndtri(np.clip(claim.required, 2e-4, 1 - 2e-4))
    if not len(places := np.flatnonzero(np.diff(gaps >= 0))):
        return np.nan
    crossings = logs[places] - gaps[places] * np.diff(logs)[places] / np.diff(gaps)[places]
    return float(np.exp(crossings[np.abs(crossings).argmin()]))


def _extremes(moves: Array) -> Array:
    is_extreme = (moves == moves.min(axis=0)) | (moves == moves.max(axis=0))
    return is_extreme & (np.arange(2) == PROBABILITY)


def probabilities(outcomes: Outcomes) -> Array:
    """An unsettled change has its weights', which fall short of the truth."""
    judged = outcomes.quantities
    chances = (
        judged.means[PROBABILITY] + outcomes.moves[:, PROBABILITY] * judged.scales[PROBABILITY]
    )
    return np.clip(chances, 0.0, 1.0)
