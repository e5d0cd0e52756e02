"""Leave-one-out cross-validation, also of the units that importance sampling can't serve."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy import special

from pminfluence._core.arrays import Array, Seed
from pminfluence._core.compat import arviz_psis, elpd_data
from pminfluence._core.errors import UnsupportedError
from pminfluence._core.notes import Code, Note, warned
from pminfluence._core.runner import Runner
from pminfluence._core.wording import named
from pminfluence._data.posterior_trees import SAMPLE_DIMS, flat, variables_in
from pminfluence._posterior.draws import Draws, deletion_draws, exact_draws
from pminfluence._posterior.monte_carlo import leave_out_weights, unreliable_k
from pminfluence._posterior.outcomes import UNSETTLED, Changes, Tolerance
from pminfluence._posterior.quantities import Quantities, usual_quantities
from pminfluence._posterior.reading import Posterior, read_question
from pminfluence._posterior.settling import Work, settle
from pminfluence._results.units import Units

Integrate = str | Sequence[str] | None
_MOST_WATCHED = 8
"""Each costs a summary for every unit."""


@dataclass(frozen=True, eq=False)
class CrossValidation:
    units: Units
    elpd: Array
    mcse: Array
    lppd: Array
    """Each unit's log predictive density, with itself among the data."""
    pareto_k: Array
    """As it was measured."""
    methods: Array
    n_draws: int
    caveats: list[Note]

    @property
    def is_unreliable(self) -> Array:
        return self.methods == UNSETTLED

    @property
    def is_recomputed(self) -> Array:
        return ~self.is_unreliable & (self.methods != "psis")

    def take(self, rows: Array) -> "CrossValidation":
        arrays = {
            name: getattr(self, name)[rows]
            for name in ("elpd", "mcse", "lppd", "pareto_k", "methods")
        }
        return replace(self, units=self.units.take(rows), **arrays)

    def for_arviz(self, **further: xr.DataArray) -> Any:
        units = self.units
        # ArviZ goes by k alone, so it must be high just where a figure can't be trusted.
        is_high = self.pareto_k > unreliable_k(self.n_draws)
        shown = np.where(is_high | (self.methods != "psis"), 0.0, self.pareto_k)
        shown[self.is_unreliable] = np.where(self.pareto_k > 0.7, self.pareto_k, np.inf)[
            self.is_unreliable
        ]
        pareto_k = units.array(shown, "pareto_k").assign_attrs(left_out=units.noun)
        return elpd_data(
            units.array(self.elpd, "elpd_i"),
            pareto_k.assign_coords(
                method=("case", self.methods.astype(str)), mcse=("case", self.mcse)
            ),
            self.n_draws,
            unreliable_k(self.n_draws),
            p_loo_i=units.array(self.lppd - self.elpd, "p_loo_i"),
            influence_pareto_k=units.array(self.pareto_k, "influence_pareto_k"),
            **further,
        )


def standard_error(pointwise: Array) -> float:
    """Of their sum."""
    return float(np.sqrt(len(pointwise)) * pointwise.std())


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
        can't serve is computed another way, and its ``pareto_k`` is then 0; the measured one
        stays in ``influence_pareto_k``. The coordinate
        ``result.pareto_k["method"]`` says how: ``"psis"``, ``"chains"``, ``"matched"``,
        ``"refit"``, or ``"unsettled"`` for one whose k stays high. The coordinate ``mcse`` has each
        elpd's Monte Carlo error.

    Notes
    -----
    A unit's elpd is log p(yᵤ | the other rows) = −log E[w], with the weights w of
    ``posterior_deletion``, smoothed by the installed ArviZ.

    Where the weights can't be used, or the elpd's error is above 0.075 and 0.75% of it, let Z(t) be
    the model's evidence with the unit's likelihood to the power t. Then the elpd is log Z(1) − log
    Z(0). Your draws are a sample at t = 1, and short chains give one at t = 0. Bridge sampling
    (Meng and Wong 1996) gives the ratio of Z between two samples, and its error. While the whole
    error is above 0.05, or 0.4% of the elpd, chains are added at powers in between, up to 48 in
    all. That way of stopping favours low errors, so a quarter is added. For discrete variables, and
    for rows that are one draw, the ratio comes from matched draws. If that fails too, PyMC samples
    without the unit.

    The ranking, its errors and its stacking weights (Yao et al. 2018) are the installed ArviZ's,
    from those figures.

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
    units = posterior.units(by)
    log_weights = np.empty((len(units.labels), len(posterior.parameters)))
    validated = cross_validate(posterior, units, integrate, random_seed, runner, log_weights)
    warned(validated.caveats)
    # As after ArviZ's reloo: the draws can't be weighted for a unit that was computed another way.
    log_weights[validated.is_recomputed] = np.nan
    drawn = posterior.tree["posterior" if "posterior" in posterior.tree else "log_likelihood"]
    samples = {dim: drawn.to_dataset()[dim].values for dim in SAMPLE_DIMS}
    shaped = log_weights.reshape(len(log_weights), posterior.n_chains, -1)
    return validated.for_arviz(log_weights=units.array(shaped, "log_weights", **samples))


def cross_validate(
    posterior: Posterior,
    units: Units,
    integrate: Integrate,
    random_seed: Seed,
    runner: Runner,
    kept_weights: Array | None = None,
) -> CrossValidation:
    """`kept_weights`, of units × draws, is filled with the log weights."""
    if units.clusters.overlap:
        raise UnsupportedError(
            "Some cases are in several of those groups, or in none, so the groups' elpd would not "
            "add up to the data's. Give by= one label for each case."
        )
    work = Work.unlimited(0 if random_seed is None else random_seed, runner)
    with runner.step("Reading the model"):
        if integrate is None or posterior.sampled is None:
            draws = exact_draws(posterior, units)
        else:
            draws = deletion_draws(
                posterior, units, posterior.parameters, posterior.names, work.budget
            )
    draws = replace(draws, smoother=partial(_as_arviz, _efficiency(posterior)))
    holds_effects = any(note.code is Code.EFFECTS_HELD for note in draws.caveats)
    wanted = Tolerance(printed=False, with_elpd=True)
    wanted = replace(wanted, methods=("psis",)) if holds_effects else wanted
    outcomes = settle(Changes.each(draws), _watched(draws), wanted, work)
    lppd, terms = np.empty(len(units.labels)), (draws.summed or draws).log_ratios
    for chunk in draws.chunks():
        own = (draws.omega_gradients[0] if draws.auxiliary else terms)[:, chunk]
        lppd[chunk] = special.logsumexp(np.asarray(own, float), axis=0) - np.log(draws.n_draws)
        if kept_weights is not None:
            kept_weights[chunk] = draws.weights(chunk)[0].T
    caveats = list(draws.caveats)
    if (is_lost := outcomes.is_unsettled).any():
        cause = outcomes.cause_among(is_lost)
        cause = (
            Note("Leave integrate= at 'auto'.") if holds_effects and posterior.sampled else cause
        )
        limit = unreliable_k(draws.n_draws)
        caveats.append(
            Note(
                f"The elpd of {named(units.noun, units.labels[is_lost])} is unreliable, and likely "
                f"too high, so its Pareto k is left above {limit:.2g}. {cause}"
            )
        )
    mcse = np.where(is_lost, np.nan, outcomes.elpd_mcse)
    return CrossValidation(
        units,
        outcomes.elpd,
        mcse,
        lppd,
        outcomes.pareto_k,
        outcomes.methods,
        draws.n_draws,
        caveats,
    )


def _watched(draws: Draws) -> Quantities:
    """A few parameters, whose chains must mix. None of their moves is wanted."""
    posterior = draws.posterior
    if posterior.sampled is None:
        return Quantities(posterior, ["term"], np.asarray(draws.log_ratios[:, :1], float), [])
    judged = usual_quantities(posterior, True)
    return judged.take(np.flatnonzero(np.isin(judged.names, posterior.names))[:_MOST_WATCHED])


def _as_arviz(efficiency: float, ratios: Array) -> tuple[Array, Array]:
    """Smoothed as the installed ArviZ does, so that the two agree wherever k is good."""
    log_weights, shapes = leave_out_weights(ratios, efficiency)
    # ArviZ refuses a tail that is all one value, and calls an exact weight bad.
    largest = np.partition(ratios, 4, axis=0)[:5]
    if (is_plain := np.isfinite(shapes) & (np.ptp(largest, axis=0) > 1e-9)).any():
        log_weights[:, is_plain], shapes[is_plain] = arviz_psis(ratios[:, is_plain], efficiency)
    shapes[np.ptp(ratios, axis=0) < 1e-6] = 0.0
    return log_weights, shapes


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
