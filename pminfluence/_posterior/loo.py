"""Leave-one-out cross-validation, also of the units that importance sampling can't serve."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from pminfluence._core.budget import Budget
from pminfluence._core.compat import arviz_psis, elpd_data
from pminfluence._core.errors import UnsupportedError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note, warned
from pminfluence._core.runner import Runner, generator
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array, Seed
from pminfluence._data.posterior_trees import flat, variables_in
from pminfluence._posterior.draws import Draws, deletion_draws, exact_draws
from pminfluence._posterior.evidence import evidences
from pminfluence._posterior.monte_carlo import leave_out_weights, unreliable_k
from pminfluence._posterior.quantities import usual_quantities
from pminfluence._posterior.reading import Posterior, read_question
from pminfluence._posterior.settling import obstacle, settler_for
from pminfluence._results.units import Units

Integrate = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class CrossValidation:
    units: Units
    elpd: Array
    lppd: Array
    """Each unit's log predictive density, with itself among the data."""
    pareto_k: Array
    methods: Array
    n_draws: int
    caveats: list[Note]

    @property
    def is_unreliable(self) -> Array:
        return self.pareto_k > unreliable_k(self.n_draws)


def standard_error(pointwise: Array) -> float:
    """Of their sum."""
    return float(np.sqrt(len(pointwise)) * pointwise.std())


@keeps_settings
def loo(
    idata: Any,
    model: Any = None,
    *,
    by: Any = None,
    var_name: str | Sequence[str] | None = None,
    integrate: Integrate = "auto",
    data: Any = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Any:
    """Leave-one-out cross-validation by row or by group, which is right where Pareto k is high.

    To leave out a row predicts a new row of its group. To leave out a group predicts a new group.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With the model, it needs no ``log_likelihood``.
    model : Fit, pm.Model or bambi.Model, optional
        Without it a unit with a high Pareto k can't be computed, and a warning names it.
    by, data
        As for ``posterior_influence``.
    var_name : str or list of str, optional
        The observed variables. The default is all of them.
    integrate : "auto", list of str or None, default "auto"
        The latent effects, which a unit takes with it. ``None`` holds them, as ``az.loo`` does.
    random_seed : int, optional
        Without one, the same draws give the same figures.
    executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    arviz.ELPDData
        Of the installed ArviZ, pointwise, for ``az.compare`` and ArviZ's plots. A unit that PSIS
        can't serve is computed another way, and its ``pareto_k`` is then 0. The coordinate
        ``result.pareto_k["method"]`` says how: ``"psis"``, ``"chains"``, ``"matched"`` or
        ``"refit"``.

    References
    ----------
    Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out cross-
    validation and WAIC. Statistics and Computing 27.

    Meng and Wong (1996). Simulating ratios of normalizing constants via a simple identity.
    Statistica Sinica 6.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> result = pmi.loo(idata, fit, progressbar=False)
    >>> result.pareto_k["method"].sel(case=16).item()
    'chains'
    """
    runner = Runner(executor, progressbar)
    posterior = read_question(idata, model, var_name, data, integrate)
    found = cross_validate(posterior, posterior.units(by), integrate, random_seed, runner)
    warned(found.caveats)
    units = found.units
    pareto_k = units.array(found.pareto_k, "pareto_k").assign_attrs(left_out=units.noun)
    return elpd_data(
        elpd_i=units.array(found.elpd, "elpd_i"),
        pareto_k=pareto_k.assign_coords(method=("case", found.methods.astype(str))),
        p=float(np.sum(found.lppd - found.elpd)),
        n_samples=found.n_draws,
        good_k=unreliable_k(found.n_draws),
    )


def cross_validate(
    posterior: Posterior, units: Units, integrate: Integrate, random_seed: Seed, runner: Runner
) -> CrossValidation:
    if units.clusters.overlap:
        raise UnsupportedError(
            "Some cases are in several of those groups, or in none, so the groups' elpd would not "
            "add up to the data's. Give by= one label for each case."
        )
    with runner.step("Reweighting the draws"):
        if integrate is None or posterior.sampled is None:
            draws = exact_draws(posterior, units)
        else:
            draws = deletion_draws(
                posterior, units, posterior.parameters, posterior.names, Budget()
            )
        elpd, lppd, pareto_k = _by_weights(draws)
    methods, caveats = np.full(len(elpd), "psis", object), list(draws.caveats)
    limit = unreliable_k(draws.n_draws)
    remedy: Note | None = posterior_notes.needs_the_model()
    holds_effects = any(note.code is posterior_notes.effects_held for note in caveats)
    if posterior.sampled and len(high := np.flatnonzero(pareto_k > limit)):
        judged, rng = (
            usual_quantities(posterior, units.are_groups),
            generator(0 if random_seed is None else random_seed),
        )
        settler = None if holds_effects else settler_for(judged, draws, rng, runner, Budget())
        remedy = posterior_notes.needs_integration() if holds_effects else obstacle(judged)
        found, notes = evidences(settler, high) if settler else ([], [])
        caveats += notes
        for unit, evidence in zip(high, found):
            if evidence.is_settled:
                elpd[unit], pareto_k[unit], methods[unit] = evidence.elpd, 0.0, evidence.method
    if (is_high := pareto_k > limit).any():
        labels = units.labels[is_high]
        caveats.append(posterior_notes.elpd_unreliable(units.noun, labels, limit, remedy))
    return CrossValidation(units, elpd, lppd, pareto_k, methods, draws.n_draws, caveats)


def _by_weights(draws: Draws) -> tuple[Array, Array, Array]:
    """Smoothed as the installed ArviZ does, so that the two agree wherever k is good."""
    elpd, lppd, pareto_k = np.empty((3, len(draws.units.labels)))
    efficiency = _efficiency(draws.posterior)
    for chunk in draws.chunks():
        ratios, means = draws.centred(draws.log_ratios, chunk)
        log_weights, shapes = leave_out_weights(ratios, efficiency)
        # ArviZ refuses a tail that is all one value, and calls an exact weight bad.
        largest = np.partition(ratios, 4, axis=0)[:5]
        if (is_plain := np.isfinite(shapes) & (np.ptp(largest, axis=0) > 1e-9)).any():
            log_weights[:, is_plain], shapes[is_plain] = arviz_psis(ratios[:, is_plain], efficiency)
        shapes[np.ptp(ratios, axis=0) < 1e-6] = 0.0
        elpd[chunk] = means + special.logsumexp(log_weights + ratios, axis=0)
        terms = np.asarray(draws.omega_gradients[0][:, chunk], float)
        lppd[chunk], pareto_k[chunk] = special.logsumexp(terms, axis=0) - np.log(len(terms)), shapes
    return elpd, lppd, pareto_k


def _efficiency(posterior: Posterior) -> float:
    """As in `az.loo`: the mean over all the posterior's variables."""
    drawn = variables_in(posterior.tree, "posterior").values()
    columns = [flat(values) for values in drawn if values.dtype.kind in "biuf"]
    if posterior.n_chains == 1 or not columns:
        return 1.0
    with np.errstate(all="ignore"):
        sizes = [
            array_stats.ess(x.reshape(posterior.n_chains, -1, x.shape[1]), 0, 1, method="mean")
            for x in columns
        ]
    known = (every := np.hstack(sizes))[np.isfinite(every)]
    return float(known.mean() / len(columns[0])) if len(known) else 1.0
