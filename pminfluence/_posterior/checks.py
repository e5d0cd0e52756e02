"""Whether the draws are this model's posterior."""

import numpy as np

from pminfluence._core import budget
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.notes.optional import optional
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data.posterior_trees import flat, variables_in
from pminfluence._fitting.objective import weighted_terms
from pminfluence._models.sampled import Sampled
from pminfluence._posterior.monte_carlo import mean_error, spread_out, thinned

_NOT_THIS_MODELS = "The posterior is not this model's"
_REMEDY = posterior_notes.PASS_ITS_OWN
_GRADIENTS = 1000
"""With so many, a gradient's mean is known to about 0.03 of its s.d."""
_MOST_COORDINATES = 40
"""Each further coordinate is another chance of a false alarm."""
_CLEAR_GAP, _CLEAR_SCORE = 0.25, 6.0
"""To refuse draws, a gap must be both large and far beyond its Monte Carlo error."""


def check_belongs(sampled: Sampled, terms: Array | None) -> None:
    tree, observed_model = sampled.tree, sampled.given_effects
    objective = observed_model.objective
    recorded = variables_in(tree, "observed_data").get(observed_model.response_name)
    if recorded is not None and (responses := observed_model.observed()).size:
        values = recorded.values.ravel()
        responses = responses[:, 0] if values.size == len(responses) else responses.ravel()
        if values.size != responses.size or not np.allclose(
            values, responses, 1e-6, 0, equal_nan=True
        ):
            raise InputError(f"{_NOT_THIS_MODELS}: it was given other responses. {_REMEDY}")
    if changed := sampled.changed_data():
        raise InputError(
            f"{_NOT_THIS_MODELS}: it was given other values of {quoted(changed)}. Pass the model "
            "itself, and the data that the posterior records are judged."
        )
    if sampled.lacks_variables:
        # `density_caveats` tells of it.
        return
    natural = observed_model.natural_draws(sampled.posterior)
    probes = np.linspace(0, len(natural) - 1, 5).astype(int)
    points = objective.points(natural[probes])
    gaps = np.abs(objective.natural(points) - natural[probes])
    if not (gaps <= 1e-3 * natural.std(axis=0) + 1e-5 * np.abs(natural).max(axis=0) + 1e-12).all():
        raise InputError(f"{_NOT_THIS_MODELS}: its draws lie outside the model's range. {_REMEDY}")
    if terms is not None and (
        terms.shape != (len(natural), objective.n_cases)
        or not np.allclose(terms[probes], weighted_terms(objective, points), 1e-4, 1e-4)
    ):
        raise InputError(
            f"{_NOT_THIS_MODELS}: its log_likelihood is not what the model gives at its draws. "
            f"{_REMEDY} If it was, delete that group, and it is computed anew."
        )


def density_caveats(sampled: Sampled) -> list[Note]:
    caveats: list[Note] = []
    with optional(caveats, posterior_notes.draws_unchecked):
        if (points := sampled.sampler_points) is None:
            lacking = sampled.as_sampled.lacking_variables(sampled.posterior)
            return [posterior_notes.variables_left_out(lacking)]
        is_recorded = _records_the_density(sampled, points)
        if is_recorded is False:
            caveats.append(posterior_notes.other_density_recorded())
        # A sampler that records the model's own density has sampled it.
        if not is_recorded and _fails_steins_identity(sampled, points):
            return [posterior_notes.not_the_posterior(is_recorded is False)]
    return caveats


def _records_the_density(sampled: Sampled, points: Array) -> bool | None:
    """None where the sampler kept no log-density that can be set against the model's."""
    graph, statistics = sampled.model.graph, variables_in(sampled.tree, "sample_stats")
    # nutpie has its own name for it.
    recorded = statistics.get("lp", statistics.get("logp"))
    is_single = any(rv.dtype == "float32" for rv in graph.rvs)
    is_whole = len(graph.model.free_RVs) == len(graph.rvs)
    if recorded is None or recorded.size != len(points) or is_single or not is_whole:
        return None
    probes = spread_out(len(points), 5)
    expected = sampled.model.logp(points[probes], sampled.everyone)
    # Some samplers record the potential energy.
    return bool(
        min(np.ptp(flat(recorded)[probes, 0] + sign * expected) for sign in (1, -1)) <= 0.01
    )


def _fails_steins_identity(sampled: Sampled, points: Array) -> bool:
    """True draws have E[g] = 0 and Cov(θ, g) = −I for the gradient g, whatever their shape."""
    n_chains, model = sampled.posterior.sizes["chain"], sampled.model
    count = np.clip(budget.CHECKING_DRAWS / model.cost, _GRADIENTS / 5, _GRADIENTS)
    chosen = points[thinned(len(points), n_chains, count)]
    first_derivatives = model.logp_and_gradient(chosen, sampled.everyone)[1]
    if not np.isfinite(first_derivatives).all():
        raise UnsupportedError("The model's gradient is not finite at some of them.")
    values, continuous = points[:, model.is_continuous], chosen[:, model.is_continuous]
    spreads = values.std(axis=0)
    too_alike = UnsupportedError(
        "The draws are too few or too alike to span all the parameters. Sample for longer."
    )
    if not spreads.all():
        raise too_alike
    # Where a correlation was lost, the gradient is wider than a coordinate's own spread explains.
    columns = np.argsort(-first_derivatives.std(axis=0) * spreads)[:_MOST_COORDINATES]
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(values[:, columns].T)))
    except np.linalg.LinAlgError:
        raise too_alike from None
    standard = np.linalg.solve(root, (continuous - values.mean(axis=0))[:, columns].T).T
    first_derivatives = first_derivatives[:, columns] @ root
    products = (standard[:, :, None] * first_derivatives[:, None] + np.eye(len(root))).reshape(
        len(continuous), -1
    )
    series = np.hstack([products, first_derivatives])
    errors = mean_error(series.reshape(n_chains, -1, series.shape[1]))
    return bool((np.abs(series.mean(axis=0)) > np.maximum(_CLEAR_GAP, _CLEAR_SCORE * errors)).any())
