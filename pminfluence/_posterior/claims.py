"""What a claim's posterior probability rests on."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import largest
from pminfluence._core.budget import Budget
from pminfluence._core.checks import check_count, check_share
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.notes.optional import optional
from pminfluence._core.runner import Runner, generator
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array, Seed
from pminfluence._posterior.claim_quantities import PROBABILITY, Claim, read_claim
from pminfluence._posterior.draws import Draws, deletion_draws
from pminfluence._posterior.monte_carlo import unreliable_k
from pminfluence._posterior.moves import Moves, reweighted
from pminfluence._posterior.priors import NOTABLE_MOVE, prior_draws, prior_moves
from pminfluence._posterior.quantities import Choice
from pminfluence._posterior.reading import read_question
from pminfluence._posterior.removal import Remover
from pminfluence._posterior.settling import (
    SIZE_FOR_INTERVALS,
    SIZE_FOR_QUANTILES,
    Settler,
    may_reach,
    needs_settling,
    obstacle,
    settler_for,
)
from pminfluence._results.claim import ClaimInfluence, claim_result
from pminfluence._results.units import Units

_GOOD_ERROR = 0.015
"""Of a probability, which is read to two decimals."""
_MATTERING_MOVE = 0.5
"""Of the margin, in posterior s.d. A report leaves smaller moves to the weights, however uneven."""
_FEWEST_SOUGHT, _SHARE_SOUGHT = 5, 0.1
"""How many units may go, by default. With more a claim falls just for want of data."""


@keeps_settings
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
        and ``log``. It is parsed, and never run as code. Or a function of the posterior
        ``Dataset`` that gives, for each draw, a truth value or a number that is positive where the
        claim is true. The number guides the search better.
    probability : float, default 0.95
        The claim holds if its probability reaches this.
    by, var_name, data
        As for ``posterior_influence``. A group takes its own effects with it.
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
    rng, runner = generator(random_seed), Runner(executor, progressbar)
    with runner.step("Reweighting the draws"):
        posterior = read_question(idata, model, var_name, data)
        stated = read_claim(posterior, claim, quantities, float(probability))
        judged, budget = stated.quantities, Budget()
        terms = deletion_draws(posterior, posterior.units(by), judged.values, judged.names, budget)
    judge = ClaimJudge(stated, rng, runner, budget)
    caveats = [*posterior.caveats, *stated.caveats()]
    return judge.by_units(terms, max_cases, judge.by_priors(caveats), caveats)


def usual_limit(units: Units) -> int:
    n_units = int(units.counted.sum())
    return min(max(_FEWEST_SOUGHT, int(np.ceil(_SHARE_SOUGHT * n_units))), max(n_units // 3, 1))


@dataclass(frozen=True, eq=False)
class ClaimJudge:
    """With a limit on its budget, as in a report, it never samples again."""

    claim: Claim
    rng: np.random.Generator
    runner: Runner
    budget: Budget

    def by_priors(self, caveats: list[Note]) -> pd.Series:
        """The claim's probability with each top-level prior weakened, where that can be had."""
        judged = self.claim.quantities
        if judged.posterior.has_priors:
            with optional(caveats, posterior_notes.priors_unchecked):
                found = prior_moves(judged, prior_draws(judged), self.rng, self.runner, self.budget)
                # A prior that hardly moves the claim is no reason to doubt it.
                if (found.sizes[found.is_unsettled] > NOTABLE_MOVE).any():
                    caveats += found.caveats
                return pd.Series(_probabilities(found), found.draws.units.labels)
        return pd.Series(dtype=float)

    def by_units(
        self, terms: Draws, most: int | None, by_prior: pd.Series, caveats: Sequence[Note] = ()
    ) -> ClaimInfluence:
        claim, judged, caveats = self.claim, self.claim.quantities, list(caveats)
        units = terms.units
        draws = replace(terms, parameters=judged.values[terms.used], names=judged.names)
        found = reweighted(judged, draws, np.arange(len(units.labels)), self.rng, self.budget)
        settler = settler_for(judged, found.draws, self.rng, self.runner, self.budget)
        if settler:
            self._settle(found, settler)
        if found.is_unsettled.any():
            unsettled = units.labels[found.is_unsettled]
            caveats.append(
                posterior_notes.unreliable_moves(units.noun, unsettled, obstacle(judged))
            )

        chances, sizes = _probabilities(found), found.effective_sizes
        against = (claim.baseline - chances) * (1 if claim.holds else -1)
        is_flip = ((chances >= claim.required) != claim.holds) & units.counted
        flips = np.flatnonzero(is_flip)[largest(against[is_flip], int(is_flip.sum()))].tolist()
        most = min(usual_limit(units) if most is None else most, int(units.counted.sum()) - 1)
        fewest, after = [], np.nan
        if most and (sure := [flip for flip in flips if not found.is_unsettled[flip]]):
            fewest, after = sure[:1], chances[sure[0]]
        elif most > 1:
            fewest, after = self._fewest(Remover.of(judged, found.draws, settler), most, caveats)
            if len(fewest) == 1:
                # Its first figure was within Monte Carlo error of the bar. This one is beyond it.
                chances[fewest], flips = after, list(dict.fromkeys([*fewest, *flips]))
        return claim_result(
            claim=claim.text,
            required=claim.required,
            baseline=claim.baseline,
            units=units,
            columns={
                "probability": chances,
                "mcse": np.maximum(np.sqrt(chances * (1 - chances) / sizes), 1 / sizes),
                "method": found.methods.astype(str),
                "pareto_k": found.pareto_k,
            },
            flips=flips,
            fewest=fewest,
            fewest_probability=float(after),
            max_cases=most,
            by_prior=by_prior,
            caveats=[*caveats, *found.caveats],
        )

    def _settle(self, found: Moves, settler: Settler) -> None:
        """A probability near a half takes most draws, but poor weights can't say where it is."""
        is_unknown = found.pareto_k > unreliable_k(found.draws.n_draws)
        sizes = np.where(is_unknown, SIZE_FOR_QUANTILES, _sizes_needed(found))
        found.is_unsettled = needs_settling(found, sizes)
        if self.budget.is_limited and self.claim.has_margin:
            matters = may_reach(found, _MATTERING_MOVE)
            matters[largest(found.sizes, 1)] = True
            found.is_unsettled &= matters
        places = np.flatnonzero(found.is_unsettled)
        settler.settle(found, places, sizes[places])
        sizes = _sizes_needed(found)
        is_rough = ~found.is_unsettled & (found.effective_sizes < sizes / 1.5)
        again = places[is_rough[places] & (found.methods[places] == "chains")]
        settler.settle(found, again, sizes[again])
        if not self.budget.is_limited:
            settler.settle_by_sampling(found)

    def _fewest(self, remover: Remover, most: int, caveats: list[Note]) -> tuple[list[int], float]:
        claim = self.claim
        # P(margin > 0) ≥ p just where the margin's quantile at 1 − p is above 0.
        sign, share = (1.0, 1 - claim.required) if claim.holds else (-1.0, claim.required)
        goal = remover.goal(sign, share if claim.has_margin else None)
        if self.budget.is_limited and not remover.is_within_reach(goal, most):
            return [], np.nan
        found = remover.fewest([goal], most)
        caveats += found.caveats
        if not found.achieved:
            return [], np.nan
        return found.positions, float(np.clip(found.sample.means[PROBABILITY], 0, 1))


def _sizes_needed(found: Moves) -> Array:
    chances = _probabilities(found)
    return np.clip(chances * (1 - chances) / _GOOD_ERROR**2, SIZE_FOR_QUANTILES, SIZE_FOR_INTERVALS)


def _probabilities(found: Moves) -> Array:
    judged = found.quantities
    chances = judged.means[PROBABILITY] + found.moves[:, PROBABILITY] * judged.scales[PROBABILITY]
    return np.clip(chances, 0.0, 1.0)
