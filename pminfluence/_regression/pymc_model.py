"""A regression as a pm.Model, built from the same laws that the fit differentiates."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import Transform
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted
from pminfluence._fitting.objective import Estimate, Objective, ready_for
from pminfluence._fitting.sampling import add_log_likelihood, run_sampler
from pminfluence._fitting.search import maximize
from pminfluence._models.graph import ModelGraph
from pminfluence._models.objective import ModelObjective
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.priors import Prior, Priors
from pminfluence._regression.rows import varying_shapes
from pminfluence._regression.solving import Problem, parameter_names
from pminfluence.distributions._censored import ResponseRV, TabulatedResponseRV
from pminfluence.distributions._joint import JointRV
from pminfluence.distributions._random import distribution_of
from pminfluence.families._family import declaration_of

_DIMENSIONS = ("case", "chain", "draw")


@dataclass(frozen=True, eq=False)
class RegressionModel:
    model: Any
    variables: dict[str, str]
    """Each parameter's name in the model."""
    response: str
    has_effects: bool


class Centred(Transform):
    """Samples a normal variable as its distance from its prior mean.

    The intercept's prior mean depends on the slopes, so this takes out their correlation with it,
    which is all but perfect for a covariate far from 0.
    """

    name = "centred"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value - inputs[-2]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value + inputs[-2]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value)


def safe_name(name: str, taken: list[str]) -> str:
    """PyMC and netCDF give a meaning to slashes, double colons and trailing underscores."""
    name = re.sub(r"::|__$", lambda match: " ".join(match[0]), name.replace("/", "∕"))
    while name in taken:
        name = f"`{name}`"
    taken.append(name)
    return name


def _variable(model: Any, name: str, prior: Prior, **keywords: Any) -> Tensor:
    if isinstance(prior.distribution, str):
        return getattr(pm, prior.distribution)(name, **{**dict(prior.keywords), **keywords})
    # A copy with its own generator: the user's variable may serve several parameters and fits.
    copy = pm.distributions.shape_utils.change_dist_size(prior.distribution, ())
    return model.register_rv(copy, name)


def variable_names(problem: Problem) -> tuple[dict[str, str], str]:
    """Each parameter's name in the model, and the response's."""
    taken = list(_DIMENSIONS)
    parameters = parameter_names(problem.sample, problem.family)
    names = {name: safe_name(name, taken) for name in parameters}
    return names, safe_name(problem.sample.response_name, taken)


def build_model(
    problem: Problem,
    priors: Priors,
    labels: pd.Index,
    add_effects: Callable[..., Tensor] | None = None,
    is_tabulated: bool = False,
) -> RegressionModel:
    sample, restrictions = problem.sample, problem.restrictions
    declaration = declaration_of(problem.family)
    names, response_name = variable_names(problem)

    with pm.Model(coords={"case": labels}, model=None) as model:
        centred = ["Intercept"] if priors.centres else []
        variables = {
            name: _variable(model, names[name], priors.by_name[name])
            for name in names
            if name in priors.by_name and name not in centred
        }
        if centred:
            prior = priors.by_name["Intercept"]
            mean = dict(prior.keywords)["mu"] - sum(
                c * variables[n] for n, c in priors.centres.items()
            )
            variables["Intercept"] = _variable(
                model, "Intercept", prior, mu=mean, default_transform=Centred()
            )
        free = [variables[sample.design.names[j]] for j in restrictions.free]
        for name, offset, row in zip(
            sample.design.names, restrictions.offset, restrictions.null_space
        ):
            if name not in variables:
                value = pt.constant(offset, dtype="float64") + sum(
                    c * v for c, v in zip(row, free) if c
                )
                variables[name] = pm.Deterministic(names[name], value)

        coefficients = [variables[name] for name in sample.design.names]
        n_cases = len(labels)
        mu = (
            pt.dot(sample.design.matrix, pt.stack(coefficients))
            if coefficients
            else pt.zeros(n_cases)
        )
        if np.any(sample.design.offset):
            mu = mu + sample.design.offset
        if add_effects:
            taken = [*_DIMENSIONS, *names.values(), response_name]
            mu = mu + add_effects(problem, names, variables, taken)
        narrowing = None if sample.precision is None else sample.precision**-0.5
        scales = [variables[name] for name in sample.scale_names]
        sigma = scales[0] if sample.groups is None else pt.stack(scales)[sample.groups]
        response = sample.response
        if declaration.generator:
            op: Any = JointRV(declaration.generator, name=str(problem.family))
            parameters = [mu, sigma * (np.ones(n_cases) if narrowing is None else narrowing)]
        else:
            form = declaration.form
            shapes = [
                variables[shape.name] if value is None else pt.constant(value, dtype="float64")
                for shape, value in zip(form.shapes, declaration.values)
            ]
            sigma, shapes = form.standardize(sigma, shapes)
            sigma = sigma if narrowing is None else sigma * narrowing
            limits = response.draw_limits(np.random.default_rng(0))
            known = [response.kinds, response.widths, sample.weights, *limits]
            name = str(problem.family).partition("(")[0]
            op = (
                TabulatedResponseRV(form.law, varying_shapes(form), name=name)
                if is_tabulated
                else ResponseRV(form.law, name=name)
            )
            parameters = [mu, sigma, *shapes, *map(np.array, known)]
        distribution_of(op)(
            response_name, parameters, observed=np.array(response.values), dims="case"
        )
    return RegressionModel(model, names, response_name, add_effects is not None)


# NUTS on a regression's model.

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
    maxima = maximize(objective, np.where(np.isfinite(start), start, graph.start)[None])
    if not maxima.converged[0]:
        return kwargs
    mode = maxima.points[0]
    root = Estimate(objective, mode, maxima.information[0], maxima.held[0]).root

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
