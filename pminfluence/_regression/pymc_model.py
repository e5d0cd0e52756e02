"""A regression as a pm.Model, built from the same laws that the fit differentiates."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pminfluence._core.types import Tensor
from pminfluence._regression.kernels import varying_shapes
from pminfluence._regression.log_prior import Prior
from pminfluence._regression.priors import Priors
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
