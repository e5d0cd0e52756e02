"""The posterior under other priors."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.budget import Budget
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.runner import Runner, generator
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array, Seed
from pminfluence._core.wording import quoted
from pminfluence._data.cases import case_labels
from pminfluence._data.posterior_trees import flat, variables_in
from pminfluence._models.prior_model import PriorModel, is_cut_short, laws_for, prior_names
from pminfluence._posterior.deletion import PosteriorDeletion, deletion_result
from pminfluence._posterior.draws import Draws
from pminfluence._posterior.moves import FAR, Moves, reweighted
from pminfluence._posterior.quantities import Choice, Quantities, quantities_of, usual_quantities
from pminfluence._posterior.reading import read_question
from pminfluence._posterior.settling import (
    SIZE_FOR_INTERVALS,
    SIZE_FOR_QUANTILES,
    needs_settling,
    obstacle,
    settler_for,
)
from pminfluence._results.units import Units

USUAL_POWER = 0.5
"""It doubles a normal prior's variance."""
NOTABLE_MOVE = 0.2
"""In posterior s.d., at that power. Taking the prior away moves a mean about twice as far."""
_NO_MASS = 1e4
"""Stands for an infinite term, where a new prior has no mass. Its weight is 0 all the same."""


@dataclass(frozen=True, eq=False)
class Priors(Units):
    @property
    def noun(self) -> str:
        return "prior"


@keeps_settings
def prior_influence(
    idata: Any,
    model: Any = None,
    *,
    quantities: Choice = None,
    priors: Mapping[str, Any] | None = None,
    power: float = USUAL_POWER,
    var_name: str | Sequence[str] | None = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> PosteriorDeletion:
    """Where the posterior goes when each prior in turn is weakened, or replaced.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Fit, pm.Model or bambi.Model, optional
        Without it the draws need a ``log_prior`` group, all of whose variables are taken. They can
        then only be reweighted, which fails for the priors that matter most.
    quantities : list of str, or dict, optional
        As for ``posterior_deletion``. The default is what a report judges.
    priors : dict, optional
        From a free variable's name to another law for it, such as ``pm.Normal.dist(0, 2.5)``.
        The result then has those alone, each changed while the others stay.
    power : float, default 0.5
        To which each top-level prior is raised, on its variable's own scale. Below 1 it is weaker.
    var_name
        As for ``posterior_influence``.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    PosteriorDeletion
        Its cases are the priors, by their variables' names. Those that move a mean by 0.2
        posterior s.d. are flagged.

    References
    ----------
    Kallioinen, Paananen, Bürkner and Vehtari (2024). Detecting and diagnosing prior and likelihood
    sensitivity with power-scaling. Statistics and Computing 34.

    Examples
    --------
    >>> import pymc as pm
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> sceptical = {"discharge": pm.Normal.dist(0, 0.05)}
    >>> pmi.prior_influence(idata, fit, priors=sceptical, random_seed=1, progressbar=False).flagged
    ['discharge']
    """
    if isinstance(power, bool) or not (isinstance(power, Real) and 0 <= float(power) < np.inf):
        raise InputError(f"power must be a number from 0 up, such as 0.5, not {power!r}.")
    rng, runner = generator(random_seed), Runner(executor, progressbar)
    with runner.step("Reweighting the draws"):
        posterior = read_question(idata, model, var_name)
        if quantities is None:
            judged = usual_quantities(posterior, False)
        else:
            judged = quantities_of(posterior, quantities)
        draws = prior_draws(judged, float(power), priors)
    found = prior_moves(judged, draws, rng, runner, Budget())
    found.caveats[:0] = [*posterior.caveats, *judged.caveats()]
    return prior_result(found, None if priors else power)


def prior_draws(judged: Quantities, power: float = USUAL_POWER, priors: Any = None) -> Draws:
    """With a term for each change of a prior, where deletion has one for each case."""
    posterior, model, caveats = judged.posterior, None, []
    sampled = posterior.sampled
    if sampled and (points := sampled.points_for_priors) is not None:
        graph = sampled.model.graph
        laws = {} if priors is None else laws_for(graph, priors)
        changes = laws or dict.fromkeys(graph.top_level, power)
        if not changes:
            raise UnsupportedError(
                "No prior of this model has fixed parameters, and only those are varied by "
                "default. Name a variable in priors=."
            )
        model, names = PriorModel(sampled.model, changes), [prior_names(graph)[j] for j in changes]
        terms = model.log_likelihood(points)
        caveats = [
            posterior_notes.prior_cut_short(name)
            for name, (place, law) in zip(names, laws.items())
            if is_cut_short(graph, place, law)
        ]
    elif priors is None and (stored := variables_in(posterior.tree, "log_prior")):
        names = list(stored)
        terms = (1 - power) * np.column_stack([flat(logs).sum(axis=1) for logs in stored.values()])
    else:
        raise UnsupportedError(
            "Changing a prior needs the model, and draws of all its variables. Pass both; or for "
            "a power, a posterior with its log_prior group, which pm.stats.compute_log_prior adds."
        )
    units = Priors(case_labels(pd.Index(names)), np.ones(len(names), bool))
    terms = _finite(terms, names)
    return Draws(posterior, units, [terms], judged.values, judged.names, caveats, changed=model)


def _finite(terms: Array, names: list[str]) -> Array:
    if (is_apart := ~np.isfinite(terms).any(axis=0)).any():
        raise UnsupportedError(
            f"The prior for {quoted(np.array(names)[is_apart])} has no mass at any of the draws. "
            "Check its parameters, or sample again with it."
        )
    least = np.where(np.isfinite(terms), terms, np.inf).min(axis=0)
    return np.where(np.isposinf(terms), least + _NO_MASS, terms)


def prior_moves(
    judged: Quantities,
    draws: Draws,
    rng: np.random.Generator,
    runner: Runner,
    budget: Budget,
    foremost: Array | slice = slice(None),
) -> Moves:
    """Under a limited budget, chains run only for a prior that moves a `foremost` quantity."""
    found = reweighted(judged, draws, np.arange(len(draws.units.labels)), rng, budget)
    found.caveats += draws.caveats
    if settler := settler_for(judged, draws, rng, runner, budget):
        # The far end of a moved interval lies where there are few draws to weight.
        found.is_unsettled = needs_settling(found, SIZE_FOR_QUANTILES) | (found.sizes > FAR)
        wanted, size = found.is_unsettled, SIZE_FOR_INTERVALS
        if budget.is_limited:
            reach = (np.abs(found.moves) + found.summary.mcse)[:, foremost].max(axis=1, initial=0.0)
            wanted, size = wanted & (reach >= NOTABLE_MOVE), SIZE_FOR_QUANTILES
        settler.settle(found, np.flatnonzero(wanted), size)
    if found.is_unsettled.any():
        unsettled = draws.units.labels[found.is_unsettled]
        found.caveats.append(posterior_notes.unreliable_priors(unsettled, obstacle(judged)))
    return found


def prior_result(found: Moves, power: float | None) -> PosteriorDeletion:
    """`power` is None where the priors were replaced."""
    change = "With the new prior on {}"
    if power is not None:
        change = f"With the prior on {{}} to the power {power:g}"
    return deletion_result(found, NOTABLE_MOVE, title="Prior influence", removal=change)
