"""The posterior's own sensitivity to each case."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.linalg import LinearOperator, eigsh

from pminfluence._core import budget
from pminfluence._core.arrays import Array, Seed, blocks
from pminfluence._core.budget import Budget
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.notes import Code, Note
from pminfluence._core.runner import generator
from pminfluence._core.wording import named
from pminfluence._data.posterior_trees import flat, stored_priors
from pminfluence._fitting.objective import Objective
from pminfluence._posterior.draws import CHUNK, Draws, deletion_draws, read_draws
from pminfluence._posterior.monte_carlo import (
    are_usable,
    evenness,
    mean_error,
    spread_out,
    unreliable_k,
)
from pminfluence._posterior.reading import Posterior
from pminfluence._posterior.surprise import surprise_of
from pminfluence._results.result import CaseResult, common, shares, title_of, unit_direction
from pminfluence._results.verdict import NOTHING_MOVES, Cutoff, Rule, Verdict, as_rule, judge
from pminfluence.cutoffs import Calibrated, MeanPlusSD

# What the draws' covariances say about the prior, and about errors under a wrong model.


def covariance_weights(values: Array) -> Array:
    """A series times these is its covariance with each column, over that column's s.d."""
    centred = values - values[0]
    centred -= centred.mean(axis=0)
    spreads = centred.std(axis=0, ddof=1)
    return centred / (np.where(spreads > 0, spreads, 1.0) * (len(values) - 1))


def prior_sensitivity(draws: Draws) -> Array | None:
    logs = None
    if sampled := draws.posterior.sampled:
        logs = sampled.top_priors
    elif stored := stored_priors(draws.posterior.tree):
        logs = np.sum([flat(values).sum(axis=1) for values in stored.values()], axis=0)
    if logs is None or len(logs) != len(draws.posterior.parameters) or not np.isfinite(logs).all():
        return None
    logs = logs[draws.used]
    return (logs - logs.mean()) @ covariance_weights(draws.parameters)


def robust_ratios(draws: Draws, sensitivity: Array) -> Array | None:
    """The infinitesimal jackknife's standard errors, over the posterior s.d."""
    units, sampled = draws.units, draws.posterior.sampled
    are_dependent = sampled and (sampled.observed_model.is_dependent or sampled.effects)
    if units.copies is not None:
        return None
    if (are_dependent and units.clusters.codes is None) or units.clusters.overlap:
        return None
    counted = sensitivity[units.counted]
    # A case of weight w is w cases, each with a wth of its pull.
    by_case = sampled and units.clusters.codes is None
    counts = (
        sampled.observed_model.objective.weights[units.counted]
        if sampled and by_case
        else np.ones(len(counted))
    )
    return np.sqrt(counts @ (counted / counts[:, None] - counted.sum(axis=0) / counts.sum()) ** 2)


# Plummer's leverage: the mean divergence between a case's laws under two independent draws.

_PARTNERS = 8
"""Each draw is set against so many others, which averages out the choice of them."""
_FEWEST, _MOST = 50, 4000
"""Draws: from enough for one digit, to a usual posterior's number."""


def posterior_leverage(
    posterior: Posterior, rng: np.random.Generator, work: float = budget.LEVERAGE
) -> Array | None:
    """For each case. None without a model. One that can't draw responses raises UnsupportedError.

    With y drawn under one draw, and r its log-ratio to the other's density, the divergence has the
    mean of r·tanh(r/2), because the two can be swapped. That is far less noisy than r.
    """
    if (sampled := posterior.sampled) is None:
        return None
    if work < budget.LEVERAGE and sampled.has_loop:
        raise UnsupportedError("Drawing from a scan is slow. pmi.posterior_influence gives it.")
    objective: Objective = sampled.observed_model.objective
    points = sampled.points
    if (
        sampled.observed_model is not sampled.as_sampled
        and sampled.has_effects
        and sampled.sampler_points is not None
    ):
        objective, points = sampled.as_sampled.objective, sampled.sampler_points
    elif sampled.observed_model.is_dependent:
        objective = sampled.objective
    count = np.clip(work * (1 + objective.size) / objective.cost, _FEWEST, _MOST)
    chosen, total = spread_out(len(points), count), np.zeros((1, objective.n_cases))
    with np.errstate(all="ignore"):
        objective.case_logliks(points[chosen[:200]])
        for i in chosen:
            partners = rng.integers(len(points), size=_PARTNERS)
            terms = objective.simulate(points[i], rng).case_logliks(points[[i, *partners]])
            ratios = terms[0] - terms[1:]
            total += np.mean(ratios * np.tanh(ratios / 2), axis=0)
    return total[0] * objective.weights / len(chosen)


# The posterior's own sensitivity to each case.

_USUAL_SEED = 0
"""So that a call with no seed gives the same figures each time."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorInfluence(CaseResult):
    """What ``posterior_influence`` returns.

    Attributes
    ----------
    curvature : DataArray
        Twice the posterior variance of the case's slope, on the scale of Cook's curvature.
    mcse : DataArray
        Its Monte Carlo standard error.
    conformal, direction, c_max
        As in ``LocalInfluence``.
    sensitivity : DataArray
        The change in each posterior mean, in posterior s.d., for a unit of the perturbation
        (case × param). For case weights, leaving the case out is about minus this.
    kl, kl_mcse : DataArray or None
        For case weights: KL(posterior ‖ posterior without the case), and its error. That is
        infinite where the weights can't be used, for ``kl`` then falls short.
    kl_probability : DataArray or None
        The bias of a coin that is as far from a fair one.
    pareto_k : DataArray or None
        Above 0.7, ``kl`` can't be trusted. It is infinite if a few draws take all the weight.
    leverage : DataArray or None
        For case weights, given a model that can draw responses: the mean divergence between the
        case's laws under two independent draws. It is on the scale of the hat value.
    prior_sensitivity : DataArray or None
        As ``sensitivity``, for the weight of the top-level priors. It needs the model, or a
        ``log_prior`` group.
    robust_se : DataArray or None
        For case weights: each posterior mean's standard error by the infinitesimal jackknife, which
        holds under a wrong model too. Cases that depend on each other need ``by=``.
    """

    curvature: xr.DataArray
    mcse: xr.DataArray
    conformal: xr.DataArray
    direction: xr.DataArray
    c_max: float
    sensitivity: xr.DataArray
    kl: xr.DataArray | None = None
    kl_mcse: xr.DataArray | None = None
    kl_probability: xr.DataArray | None = None
    pareto_k: xr.DataArray | None = None
    leverage: xr.DataArray | None = None
    prior_sensitivity: xr.DataArray | None = None
    robust_se: xr.DataArray | None = None

    _measures = (
        *("curvature", "mcse", "conformal", "direction"),
        *("kl", "kl_mcse", "kl_probability", "pareto_k", "leverage"),
    )


def posterior_influence(
    idata: Any,
    model: Any = None,
    scheme: str = "case_weight",
    *,
    covariate: str | Sequence[str] | None = None,
    var_name: str | Sequence[str] | None = None,
    by: Any = None,
    integrate: str | Sequence[str] | None = "auto",
    data: Any = None,
    cutoff: Cutoff = None,
    random_seed: Seed = None,
) -> PosteriorInfluence:
    """How sharply the posterior moves when each case is perturbed, from the draws alone.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From any sampler.
    model : Fit, pm.Model or bambi.Model, optional
        Case weights need none if ``idata`` has a ``log_likelihood`` group. Pass a Bambi model
        anyway, because only it knows the row labels.
    scheme, covariate, by, cutoff
        As for ``local_influence``. A calibrated cutoff flags by ``p_value``: each response's tail
        under its leave-one-out law, times the number of cases. It needs the model, or a
        ``posterior_predictive`` group, and has no value on the scale of ``curvature``.
    var_name : str or list of str, optional
        As for ``fit_model``.
    integrate : "auto", list of str or None, default "auto"
        The model's latent effects, which are integrated out at each draw as ``fit_model`` does.
        With ``None`` a group's own effect is held, so the group seems to move nothing else.
    data : DataFrame, optional
        A row for each case, in the model's order. It gives the labels, and the columns of ``by``.
    random_seed : int, optional
        For ``leverage`` and ``p_value``. Without one, the same draws give the same figures.

    Returns
    -------
    PosteriorInfluence

    Notes
    -----
    Let uᵢ(θ) = ∂ℓᵢ/∂ωᵢ, which for case weights is the case's log-likelihood. As n grows, the
    posterior covariance of u tends to F.

    - ``curvature``: 2 Var(uᵢ), on the scale of Cᵢ.
    - ``mcse``, ``kl_mcse``: From block means of the draws, with Geyer's sum of autocorrelations.
      They count the spread between chains. The second is divided by the root of the share of the
      draws that the weights are worth.
    - ``direction``: The top right singular vector of the centred draws × cases matrix.
    - ``sensitivity``: Cov(θ, uᵢ) / sd(θ).
    - ``kl``: E[ℓᵢ] − elpd_looᵢ, by Pareto-smoothed importance sampling. It is near Cᵢ/4.
    - ``kl_probability``: ½[1 + √(1 − exp(−2·kl))].
    - ``pareto_k``: ArviZ's. It is infinite where no tail can be fitted because a few draws take the
      weight.
    - ``leverage``: The mean divergence between the case's distributions under two independent draws
      (Plummer 2002).
    - ``prior_sensitivity``: Cov(θ, log prior) / sd(θ), for the priors that have no free parameter
      and are no effect's.
    - ``robust_se``: √Σ(cᵢ − c̄)², with cᵢ = Cov(θ, ℓᵢ): the infinitesimal jackknife.
    - ``p_value``: 2n·min(P(Y ≤ y), P(Y ≥ y)) given the other cases. A censored case's range counts
      to both. A count for which even 0 would be no surprise adds 1 to that 2n, and not 2.

    A row's p-value needs P(Y ≤ y) given the other rows, which is the mean of its cdf over the
    reweighted draws. Where that is small and Pareto k is above 0.5, chains without the row are
    pooled with the draws by bridge sampling (Shirts and Chodera 2008). If the distribution has no
    cdf, the share of predictive draws at least as far out stands for it, with the response counted
    as one more draw. For a response beyond them all, the tail is bounded by its density times its
    distance from their median.

    A cluster's p-value. Its m rows are taken one after another, and each one's cdf given the
    earlier ones is turned into a normal deviate zᵢ. Three tails are then computed: that Σzᵢ is as
    high as it is, that it is as low, and that Σzᵢ² is as large. With t the smallest of them and G
    clusters, p = 3·G·t.

    A group's p-value, for a group with d effects and m rows. Set its effects at their most probable
    values given the other parameters. Let A be twice the fall of their log-prior from its peak, and
    B the sum of its rows' squared deviates. With t the smaller of the tails of A under χ²(d) and of
    A + B under χ²(m), p = 2·G·t. Under normal distributions A + B is the group's squared
    Mahalanobis distance. Under others both tails are approximate. In a sum of squares, a count or a
    censored case stands in the middle of its range of probabilities.

    References
    ----------
    Millar and Stewart (2007). Assessment of locally influential observations in Bayesian models.
    Bayesian Analysis 2.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> pmi.posterior_influence(idata, fit).flagged
    [16]
    """
    rule = as_rule(cutoff, MeanPlusSD())
    if isinstance(rule, Calibrated) and scheme != "case_weight":
        raise InputError(
            "A posterior's calibrated cutoff judges the responses, whatever the scheme. Use it "
            "with case weights."
        )
    draws = read_draws(idata, model, scheme, covariate, var_name, by, integrate, data)
    seed = getattr(rule, "random_seed", None) if random_seed is None else random_seed
    rng = generator(_USUAL_SEED if seed is None else seed)
    verdict: Rule | Verdict = rule
    if isinstance(rule, Calibrated):
        verdict = surprise_of(_without_held_effects(draws), rule.level, rng).verdict
    leverage = None
    if scheme == "case_weight":
        # It is given only for a model that can draw responses.
        with contextlib.suppress(UnsupportedError):
            leverage = posterior_leverage(draws.posterior, rng)
    leverage = None if leverage is None else draws.units.clusters.sum(leverage[None])[0]
    prior = None
    # And this only for priors that have a density.
    with contextlib.suppress(UnsupportedError):
        prior = prior_sensitivity(draws)
    return influence_of(draws, scheme, covariate, verdict, leverage, prior)


def _without_held_effects(draws: Draws) -> Draws:
    """What is surprising doesn't depend on whether the effects were held: they go with the unit."""
    sampled = draws.posterior.sampled
    if sampled is None or sampled.observed_model.is_dependent or not sampled.has_effects:
        return draws
    return deletion_draws(draws.posterior, draws.units, draws.parameters, draws.names, Budget())


def influence_of(
    draws: Draws,
    scheme: str = "case_weight",
    covariate: Any = None,
    rule: Rule | Verdict = np.inf,
    leverage: Array | None = None,
    prior: Array | None = None,
    with_direction: bool = True,
    with_kl: bool = True,
) -> PosteriorInfluence:
    units, caveats, names = draws.units, list(draws.caveats), pd.Index(draws.names, name="param")
    spreads = draws.parameters.std(axis=0, ddof=1)
    means, curvature, mcse, sensitivity = _moments(draws)
    c_max, direction = np.nan, np.full(len(curvature), np.nan)
    if with_direction:
        c_max, direction = _top_direction(
            [derivative[:, 0 : len(curvature)] for derivative in draws.omega_gradients],
            means,
            curvature > 0,
        )
    columns = {"curvature": curvature, "mcse": mcse}
    columns |= {"conformal": shares(curvature), "direction": direction}
    by_parameter = {"prior_sensitivity": prior}
    if scheme == "case_weight" and with_kl:
        kl, kl_mcse, pareto_k, notes = leave_out(draws)
        columns |= {"kl": kl, "kl_mcse": kl_mcse, "pareto_k": pareto_k}
        columns["kl_probability"] = (1 + np.sqrt(-np.expm1(-2 * kl))) / 2
        caveats += notes
        if (ratios := robust_ratios(draws, sensitivity)) is not None:
            by_parameter["robust_se"] = ratios * spreads
    elif c_max == 0:
        caveats.append(NOTHING_MOVES)
    if leverage is not None:
        columns["leverage"] = leverage
    if not isinstance(verdict := rule, Verdict):
        verdict = judge(verdict, curvature, units.counted, direction=direction)
    title = title_of("Posterior influence", scheme, covariate)
    arrays: dict[str, Any] = {name: units.array(values, name) for name, values in columns.items()}
    for name, values in by_parameter.items():
        arrays[name] = None if values is None else xr.DataArray(values, [names], name=name)
    return PosteriorInfluence(
        c_max=c_max,
        sensitivity=units.array(sensitivity, "sensitivity", param=names),
        **arrays,
        **common(title, units, verdict, "curvature", caveats),
    )


def _moments(draws: Draws) -> tuple[Array, Array, Array, Array]:
    n_draws, n_units = draws.omega_gradients[0].shape
    parameters = covariance_weights(draws.parameters)
    means = np.empty((len(draws.omega_gradients), n_units))
    curvature, mcse = np.empty((2, n_units))
    sensitivity = np.zeros((n_units, parameters.shape[1]))
    for chunk in draws.chunks():
        squares = np.zeros((n_draws, chunk.stop - chunk.start))
        for part, omega_gradients in enumerate(draws.omega_gradients):
            centred, means[part, chunk] = draws.centred(omega_gradients, chunk)
            sensitivity[chunk] += centred.T @ parameters
            squares += centred**2
        curvature[chunk] = 2 * squares.sum(axis=0) / (n_draws - 1)
        mcse[chunk] = 2 * mean_error(draws.by_chain(squares))
    return means, curvature, mcse, sensitivity


def leave_out(draws: Draws) -> tuple[Array, Array, Array, list[Note]]:
    """KL = E[ℓ] − elpd_loo for each case, its Monte Carlo error, Pareto k, and any caveat."""
    terms = draws.omega_gradients[0]
    kl, error, pareto_k, worth = np.empty((4, terms.shape[1]))
    for chunk in draws.chunks():
        centred, _ = draws.centred(terms, chunk)
        log_weights, pareto_k[chunk] = draws.weights(chunk)
        exponents = log_weights + centred
        top = exponents.max(axis=0)
        kl[chunk] = -top - np.log(np.exp(exponents - top).sum(axis=0))
        kl[chunk] *= centred.any(axis=0)
        error[chunk] = mean_error(draws.by_chain(centred + draws.n_draws * np.exp(log_weights)))
        worth[chunk] = evenness(log_weights)
    caveats, limit = [], unreliable_k(draws.n_draws)
    if (high := ~are_usable(worth, pareto_k, draws.n_draws)).any():
        caveats.append(
            Note(
                f"Pareto k is above {limit:.2g} for "
                f"{named(draws.units.noun, draws.units.labels[high])}. Leaving one of those out "
                "moves the posterior too far for importance sampling, so its kl is too small, by "
                "an unknown amount. Read its curvature, which is not affected, or call pmi.loo.",
                Code.HIGH_PARETO_K,
            )
        )
    return np.maximum(kl, 0.0), np.where(high, np.inf, error / np.sqrt(worth)), pareto_k, caveats


def kl_columns(influence: PosteriorInfluence) -> dict[str, Array]:
    """For a table that has no errors, so a figure that falls short is withheld."""
    if influence.kl is None or influence.kl_mcse is None or influence.pareto_k is None:
        return {}
    kl = influence.kl.where(np.isfinite(influence.kl_mcse))
    return {"kl": kl.values, "pareto_k": influence.pareto_k.values}


def _top_direction(
    omega_gradients: list[Array], means: Array, moving: Array
) -> tuple[float, Array]:
    """The top eigenpair of twice the slopes' covariance, by passes over the draws."""
    if not moving.any():
        return 0.0, np.zeros(len(moving))
    n_draws = len(omega_gradients[0])

    def times(vector: Array) -> Array:
        parts = vector.reshape(means.shape) * moving
        offset, total, product = np.sum(means * parts), 0.0, np.zeros(means.shape)
        for rows in blocks(n_draws, max(4, CHUNK // means.size)):
            along = (
                np.sum(
                    [derivative[rows] @ part for derivative, part in zip(omega_gradients, parts)],
                    axis=0,
                )
                - offset
            )
            total += along.sum()
            product += [along @ derivative[rows] for derivative in omega_gradients]
        return ((product - total * means) * moving).ravel() * 2 / (n_draws - 1)

    operator = LinearOperator((means.size, means.size), times, dtype=float)
    start = np.random.default_rng(0).normal(size=means.size)
    value, vector = eigsh(operator, 1, v0=start, tol=1e-8, ncv=min(12, means.size))
    return float(value[0]), unit_direction(list(vector.reshape(means.shape) * moving))
