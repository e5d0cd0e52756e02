"""Each unit's tails from predictive draws, for a law whose cdf is not at hand."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pminfluence._core.errors import A_RULE_OF_THUMB, UnsupportedError
from pminfluence._core.types import Array
from pminfluence._data.posterior_trees import counterpart, flat
from pminfluence._posterior.draws import Draws
from pminfluence._posterior.monte_carlo import thinned, trusted_k
from pminfluence._posterior.stored_cases import stored_terms

_HELD_VALUES = 2**24
"""Replicates of the data take at most 128 MB."""
_MOST_CATEGORIES = 12
"""A response with more values is summarised as a measurement."""


def replicate_tails(draws: Draws, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Their logarithms (sides × units); Pareto k; and which units lie beyond every draw."""
    if sampled := draws.posterior.sampled:
        if sampled.sampler_points is None:
            raise UnsupportedError(
                "A calibrated cutoff needs all of the model's variables among the draws."
            )
        draws = draws.given_effects()
    draws, observed, replicates = _replicates(draws, rng)
    clusters, (count, _, width) = draws.units.clusters, replicates.shape
    if clusters.codes is not None:
        observed = clusters.sum(observed.T).T
        replicates = np.stack([clusters.sum(replicates[..., j]) for j in range(width)], axis=-1)
    may_lack_order = draws.posterior.sampled is None and width == 1 and clusters.codes is None
    categories = _categories(observed, replicates) if may_lack_order else np.zeros(0)
    tails = np.empty((2, width, len(observed)))
    pareto_k, beyond_all = np.empty(len(observed)), np.empty(len(observed), bool)
    for chunk in draws.chunks():
        log_weights, shapes = draws.weights(chunk)
        weights, simulated, y = np.exp(log_weights), replicates[:, chunk], observed[chunk]
        sides = np.stack([simulated <= y, simulated >= y])
        found, is_empty = np.einsum("tsnc,sn->tcn", sides, weights), ~sides.any(axis=1).mT
        # The response itself counts as one more draw.
        least = np.full(found.shape, 1 / count)
        if width == 1 and clusters.codes is None:
            # Even Cauchy's tail is no more than its density times the distance from the centre.
            density = np.sum(
                weights * np.exp(np.minimum(draws.omega_gradients[0][:, chunk], 700)), axis=0
            )
            bound = density * np.abs(y - np.median(simulated, axis=0))[:, 0]
            least = np.where(is_empty, np.clip(bound, 1e-300, least), least)
        if len(categories):
            tails[:, 0, chunk] = _by_rarity(
                simulated[..., 0], y[:, 0], weights, categories, density
            )
            beyond_all[chunk] = False
        else:
            tails[..., chunk], beyond_all[chunk] = found + least, np.any(is_empty, axis=(0, 1))
        pareto_k[chunk] = trusted_k(log_weights, shapes)
    return np.log(tails).reshape(2 * width, -1), pareto_k, beyond_all


def _categories(observed: Array, replicates: Array) -> Array:
    """A few whole numbers may be the codes of a choice, which the draws alone can't tell."""
    values = np.union1d(observed, replicates[:20])
    is_few = 2 < len(values) <= _MOST_CATEGORIES and np.ptp(values) <= _MOST_CATEGORIES
    if not (is_few and (values == np.round(values)).all()):
        return np.zeros(0)
    values = np.union1d(observed, replicates)
    return values if len(values) <= _MOST_CATEGORIES else np.zeros(0)


def _by_rarity(
    replicates: Array, y: Array, weights: Array, categories: Array, mass: Array
) -> Array:
    """Tails by the chance of an outcome no more probable than the one seen, whose own is `mass`.
    That holds for counts too.
    """
    chances = np.array(
        [np.sum(weights * (replicates == category), axis=0) for category in categories]
    )
    is_seen = categories[:, None] == y
    seen = np.sum(chances * is_seen, axis=0)
    p = np.sum(np.where(chances <= seen, np.where(is_seen, mass, chances), 0.0), axis=0)
    # Outcomes that were never drawn may each be as probable.
    p += mass * np.sum((chances == 0) & ~is_seen, axis=0) * (seen == 0)
    half = np.clip(p, 1e-300, 1.0) / 2
    return np.where(y < categories @ chances, [half, 1 - half], [1 - half, half])


def _replicates(draws: Draws, rng: np.random.Generator) -> tuple[Draws, Array, Array]:
    """The draws that have one; the responses (cases × components); and the replicates."""
    n_draws = draws.n_draws
    if sampled := draws.posterior.sampled:
        assert sampled.sampler_points is not None
        observed_model = sampled.as_sampled
        objective, observed = observed_model.objective, observed_model.observed()
        if not observed.size:
            raise UnsupportedError(
                f"The cases of {objective.graph.title} don't come from one observed variable, so "
                "no new ones can be drawn. Choose an observed variable by var_name=, or use "
                f"{A_RULE_OF_THUMB}."
            )
        chosen = thinned(n_draws, draws.posterior.n_chains, max(_HELD_VALUES / observed.size, 400))
        made = [
            objective.by_case(objective.simulate(point, rng).y)
            for point in sampled.sampler_points[draws.used][chosen]
        ]
        fewer = replace(
            draws, omega_gradients=[draws.rows(chosen)], parameters=draws.parameters[chosen]
        )
        return fewer, observed, np.reshape(made, (len(chosen), *observed.shape))
    stored = stored_terms(draws.posterior.tree)
    found = [_stored(draws, name, stored[name]) for name in draws.posterior.responses]
    if len({values.shape[1] for values, _ in found}) > 1:
        raise UnsupportedError("The responses have different shapes. Choose one by var_name=.")
    return (
        draws,
        np.vstack([values for values, _ in found]),
        np.hstack([notes for _, notes in found]) if len(found) > 1 else found[0][1],
    )


def _stored(draws: Draws, name: str, terms: xr.DataArray) -> tuple[Array, Array]:
    n_draws, n_cases = flat(terms).shape
    made, given = (
        counterpart(draws.posterior.tree, group, name, terms)
        for group in ("posterior_predictive", "observed_data")
    )
    if made is None or given is None:
        raise UnsupportedError(
            "A calibrated cutoff needs the model, or the groups posterior_predictive and "
            f"observed_data. Add either, or use {A_RULE_OF_THUMB}."
        )
    if (values := flat(made)).shape != (n_draws, given.size) or given.size % n_cases:
        raise UnsupportedError(
            "The posterior_predictive group must have a value for each draw and each response. "
            "Draw it again on the fitted data, with all the draws."
        )
    return given.values.reshape(n_cases, -1), values.reshape(n_draws, n_cases, -1)
