"""NUTS on a regression's model."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._fitting.abilities import ready_for
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.newton import maximize
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.sampling import add_log_likelihood, run_sampler
from pminfluence._models.graph import ModelGraph
from pminfluence._models.objective import ModelObjective
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.pymc_model import RegressionModel

_OWN_SAMPLER = {"step", "init", "initvals", "nuts", "backend"}
_NUTS_KEYWORDS = ("target_accept", "max_treedepth", "compile_kwargs")


def sample_regression(
    built: RegressionModel, estimate: Estimate, labels: pd.Index, **kwargs: Any
) -> xr.DataTree:
    kwargs.setdefault("chains", 4)
    if not _OWN_SAMPLER & kwargs.keys() and kwargs.get("nuts_sampler", "pymc") == "pymc":
        # With group effects the joint mode is no guide, and a dense mass matrix too large.
        is_plain = not built.has_effects
        kwargs = (
            _with_laplace_start(built, estimate, kwargs)
            if is_plain
            else _with_effects(built, estimate, kwargs)
        )
    tree = run_sampler(built.model, **kwargs)
    for name in tree.children:
        if "case" in tree[name].dims:
            tree[name] = tree[name].to_dataset().assign_coords(case=labels)
    if estimate.objective.is_sum_over_cases:
        points = estimate.objective.points(natural_draws(tree["posterior"], built.variables))
        objective = ready_for(_quickest(estimate.objective), points)
        add_log_likelihood(tree, built.response, objective, points, labels)
    return tree


def _quickest(objective: Objective) -> Objective:
    return objective.tabulated() if isinstance(objective, RegressionObjective) else objective


def natural_draws(posterior: Any, variables: dict[str, str]) -> Array:
    if absent := [name for name in variables.values() if name not in posterior.data_vars]:
        raise InputError(
            f"The posterior is not this model's: it lacks {quoted(absent)}. Pass the one that "
            "this fit's sample() returned."
        )
    draws = [
        posterior[name].transpose("chain", "draw").values.ravel() for name in variables.values()
    ]
    return np.column_stack(draws)


def _with_effects(
    built: RegressionModel, estimate: Estimate, kwargs: dict[str, Any]
) -> dict[str, Any]:
    """Starts near the estimate, and takes short steps, which a group scale near 0 needs."""
    free = {rv.name for rv in built.model.free_RVs}
    values = zip(built.variables.values(), estimate.natural, estimate.standard_errors)
    start = {name: value for name, value, error in values if name in free and error > 0}
    return {"target_accept": 0.95, "init": "adapt_diag", "initvals": start, **kwargs}


def _with_laplace_start(
    built: RegressionModel, estimate: Estimate, kwargs: dict[str, Any]
) -> dict[str, Any]:
    """Starts around the posterior mode, with its curvature as a dense mass matrix.

    Coefficients are strongly correlated, and a diagonal matrix takes several times the steps.
    """
    graph = ModelGraph(built.model, built.response, priors="sampler")
    objective = ModelObjective(graph)
    values = dict(zip(built.variables.values(), estimate.natural))
    start = graph.unconstrain(np.array([values[name] for name in graph.names]))
    found = maximize(objective, np.where(np.isfinite(start), start, graph.start)[None])
    if not found.converged[0]:
        return kwargs
    mode = found.points[0]
    root = Estimate(objective, mode, found.information[0], found.held[0]).root

    rng = np.random.default_rng(0)
    # The tables that this fills are there for every chain that is forked.
    objective.values(mode + 1.5 * np.random.default_rng(0).standard_normal((100, len(mode))) @ root)
    starts = objective.natural(mode + rng.uniform(-1, 1, (kwargs["chains"], len(mode))) @ root)
    for_nuts = {name: kwargs[name] for name in _NUTS_KEYWORDS if name in kwargs}
    rest = {name: value for name, value in kwargs.items() if name not in _NUTS_KEYWORDS[:2]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        potential = QuadPotentialFullAdapt(len(mode), mode, root.T @ root, initial_weight=50)
    step = pm.NUTS(
        built.model.value_vars,
        potential=potential,
        model=built.model,
        **{"target_accept": 0.9, **for_nuts},
    )
    initial = [dict(zip(graph.names, start)) for start in starts]
    # From such a start, a part of PyMC's usual tuning is plenty.
    return {"tune": 300, **rest, "step": step, "initvals": initial}
