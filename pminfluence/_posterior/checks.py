"""Whether the draws are this model's posterior."""

import contextlib

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from pminfluence._errors import InputError
from pminfluence._fitting.objective import CASE_WEIGHT
from pminfluence._posterior.monte_carlo import mean_error, spread_out
from pminfluence._posterior.sampled import Sampled
from pminfluence._posterior.trees import flat, variables_in
from pminfluence._types import Array
from pminfluence._wording import counted, listing, quoted

NOT_THE_POSTERIOR = (
    "These draws are not the model's posterior: they may be variational, or another "
    "approximation's. Their covariance with the log-density's gradient is not what true draws "
    "have. Every figure from them may be wrong, even in sign. Sample by NUTS, or read the mode's."
)
_NOT_THIS_MODELS = "The posterior is not this model's"
_REMEDY = "Pass the one that was sampled from this model, with these data."
_GRADIENTS = 1000
_MOST_COORDINATES = 40
_CLEAR_GAP, _CLEAR_SCORE = 0.25, 6.0


def check_belongs(sampled: Sampled, terms: Array | None) -> None:
    tree, subject = sampled.tree, sampled.subject.conditional or sampled.subject
    objective = subject.objective
    try:
        natural = subject.natural_draws(sampled.posterior)
    except InputError:
        return
    recorded = variables_in(tree, "observed_data").get(subject.response_name)
    if recorded is not None and (own := subject.observed()).size:
        values = recorded.values.ravel()
        own = own[:, 0] if values.size == len(own) else own.ravel()
        if values.size != own.size or not np.allclose(values, own, 1e-6, 0, equal_nan=True):
            raise InputError(f"{_NOT_THIS_MODELS}: it was given other responses. {_REMEDY}")
    if changed := subject.changed_data(tree):
        raise InputError(
            f"{_NOT_THIS_MODELS}: it was given other values of {quoted(changed)}. Pass the model "
            "itself, and the data that the posterior records are judged."
        )
    probes = np.linspace(0, len(natural) - 1, 5).astype(int)
    points = objective.points(natural[probes])
    gaps = np.abs(objective.natural(points) - natural[probes])
    if not (gaps <= 1e-3 * natural.std(axis=0) + 1e-5 * np.abs(natural).max(axis=0) + 1e-12).all():
        raise InputError(f"{_NOT_THIS_MODELS}: its draws lie outside the model's range. {_REMEDY}")
    if terms is not None and (
        terms.shape != (len(natural), objective.n_cases)
        or not np.allclose(terms[probes], objective.slopes(points, CASE_WEIGHT), 1e-4, 1e-4)
    ):
        raise InputError(
            f"{_NOT_THIS_MODELS}: its log_likelihood is not what the model gives at its draws. "
            f"{_REMEDY} If it was, delete that group, and it is computed anew."
        )


def density_caveats(sampled: Sampled) -> list[str]:
    """A sampler that records the model's own density has sampled it."""
    with contextlib.suppress(InputError):
        if (points := sampled.whole) is None:
            return []
        recorded = variables_in(sampled.tree, "sample_stats").get("lp")
        is_single = any(rv.dtype == "float32" for rv in sampled.joint.graph.rvs)
        is_whole = len(sampled.joint.graph.model.free_RVs) == len(sampled.joint.graph.rvs)
        caveats = []
        if recorded is not None and recorded.size == len(points) and is_whole and not is_single:
            probes = spread_out(len(points), 5)
            own = sampled.joint.values(points[probes], sampled.everyone)
            # Some samplers record the potential energy.
            if min(np.ptp(flat(recorded)[probes, 0] + sign * own) for sign in (1, -1)) <= 0.01:
                return []
            caveats.append(
                "The posterior may not be this model's: the log-density that the sampler recorded "
                f"is not the model's, as when the priors or the predictors differ. {_REMEDY}"
            )
        caveats += [NOT_THE_POSTERIOR] * _fails_steins_identity(sampled, points)
        return [" ".join(caveats)] if caveats else []
    return []


def _fails_steins_identity(sampled: Sampled, points: Array) -> bool:
    """True draws have E[g] = 0 and Cov(θ, g) = −I for the gradient g, whatever their shape."""
    n_chains, density = sampled.posterior.sizes["chain"], sampled.joint
    by_chain = points.reshape(n_chains, -1, points.shape[1])
    count = int(np.clip(1e9 / density.cost, _GRADIENTS / 5, _GRADIENTS)) // n_chains
    chosen = by_chain[:, spread_out(by_chain.shape[1], max(count, 8))].reshape(-1, points.shape[1])
    if not density.moving.any() or (slopes := density.gradients(chosen, sampled.everyone)) is None:
        return False
    if not np.isfinite(slopes).all():
        return False
    values, own = points[:, density.moving], chosen[:, density.moving]
    spreads = values.std(axis=0)
    if not spreads.all():
        return False
    # Where a correlation was lost, the gradient is wider than a coordinate's own spread explains.
    columns = np.argsort(-slopes.std(axis=0) * spreads)[:_MOST_COORDINATES]
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(values[:, columns].T)))
    except np.linalg.LinAlgError:
        return False
    standard = np.linalg.solve(root, (own - values.mean(axis=0))[:, columns].T).T
    slopes = slopes[:, columns] @ root
    products = (standard[:, :, None] * slopes[:, None] + np.eye(len(root))).reshape(len(own), -1)
    series = np.hstack([products, slopes])
    errors = mean_error(series.reshape(n_chains, -1, series.shape[1]))
    return bool((np.abs(series.mean(axis=0)) > np.maximum(_CLEAR_GAP, _CLEAR_SCORE * errors)).any())


def sampler_caveats(tree: xr.DataTree, values: Array, names: list[str], n_chains: int) -> list[str]:
    caveats = []
    diverging = variables_in(tree, "sample_stats").get("diverging")
    if diverging is not None and (count := int(diverging.sum())):
        caveats.append(
            f"The sampler had {counted(count, 'divergence')}, so the posterior's figures may be "
            "biased. Raise target_accept, or reparameterise the model."
        )
    if (poor := (found := r_hats(values, n_chains)) > 1.01).any():
        caveats.append(
            f"R-hat is above 1.01 for {listing(np.array(names)[poor], 4)} (up to "
            f"{found[poor].max():.3f}): the chains have not mixed, and the posterior's figures "
            "may be wrong. Sample for longer."
        )
    return caveats


def r_hats(values: Array, n_chains: int) -> Array:
    found, moving = np.ones(values.shape[1]), np.ptp(values, axis=0) > 0
    if moving.any() and len(values) >= 8 * n_chains:
        chains = values[:, moving].reshape(n_chains, -1, moving.sum())
        if n_chains == 1:
            chains = chains[0, : len(values) // 2 * 2].reshape(2, -1, moving.sum())
        with np.errstate(all="ignore"):
            found[moving] = array_stats.rhat(chains, chain_axis=0, draw_axis=1)
    return found
