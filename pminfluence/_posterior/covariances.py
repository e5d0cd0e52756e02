"""What the draws' covariances say about the prior, and about errors under a wrong model."""

import numpy as np

from pminfluence._core.types import Array
from pminfluence._data.posterior_trees import flat, variables_in
from pminfluence._posterior.draws import Draws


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
    elif stored := variables_in(draws.posterior.tree, "log_prior"):
        logs = np.sum([flat(values).sum(axis=1) for values in stored.values()], axis=0)
    if logs is None or len(logs) != len(draws.posterior.parameters) or not np.isfinite(logs).all():
        return None
    logs = logs[draws.used]
    return (logs - logs.mean()) @ covariance_weights(draws.parameters)


def robust_ratios(draws: Draws, sensitivity: Array) -> Array | None:
    """The infinitesimal jackknife's standard errors, over the posterior s.d."""
    units, sampled = draws.units, draws.posterior.sampled
    are_dependent = sampled and (sampled.observed_model.is_dependent or sampled.effects)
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
