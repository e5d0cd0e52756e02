"""Sampling a user's model again, without some of its cases."""

import logging
import warnings
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import treelist
from pytensor.graph.replace import graph_replace

from pminfluence._core.types import Array
from pminfluence._fitting.sampling import run_sampler
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._models.field_objective import FieldObjective
from pminfluence._models.objective import ModelObjective

_POINT, _GAPS, _KEPT = (f"pminfluence_{name}" for name in ("point", "gaps", "kept"))


def sample_without(
    objective: ModelObjective, kept: Array, n_chains: int, n_draws: int, seed: int
) -> tuple[Array, int]:
    """The points, chain after chain; and the number of divergences."""
    # PyMC's model contexts, its logger and PyTensor's configuration are all global.
    with BUILD_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logger = logging.getLogger("pymc")
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            options: dict[str, Any] = {"chains": n_chains, "cores": 1, "random_seed": seed}
            options |= {"progressbar": False, "compute_convergence_checks": False}
            if objective.graph.is_continuous.all():
                options |= {"target_accept": 0.9, "nuts_sampler": "pymc"}
            model = _model_without(objective, kept)
            tree = run_sampler(model, draws=n_draws, var_names=[_POINT], **options)
        finally:
            logger.setLevel(level)
    diverging = tree["sample_stats"].get("diverging")
    points = np.asarray(tree["posterior"][_POINT], dtype=float)
    return points.reshape(n_chains * n_draws, -1), 0 if diverging is None else int(diverging.sum())


def _model_without(objective: ModelObjective, kept: Array) -> Any:
    graph = objective.graph
    given = graph.model, graph.members, graph.rvs, *graph.sampler_terms()[:2]
    model, members, rvs, slot, terms = cloudpickle.loads(cloudpickle.dumps(given))
    for kind in ("potentials", "observed_RVs"):
        setattr(
            model,
            kind,
            treelist(variable for variable in getattr(model, kind) if variable not in members),
        )
    model.free_RVs, model.deterministics = treelist(rvs), treelist()
    with model:
        y = pt.constant(objective.y, dtype=slot.dtype)
        if isinstance(objective, FieldObjective):
            gaps = objective.gaps(kept)
            filling = pm.Flat(_GAPS, shape=len(gaps), initval=objective.y.ravel()[gaps])
            y = pt.set_subtensor(y.ravel()[gaps], filling).reshape(objective.y.shape)
        terms = graph_replace(terms, {slot: slot.type.filter_variable(y)}, strict=False)
        pm.Potential(_KEPT, terms.ravel()[np.flatnonzero(objective.all_weights(kept))].sum())
        pieces = [
            transform.forward(rv, *rv.owner.inputs)
            if (transform := model.rvs_to_transforms.get(rv))
            else rv
            for rv in rvs
        ]
        pm.Deterministic(
            _POINT, pt.concatenate([piece.ravel().astype("float64") for piece in pieces])
        )
    return model
