"""The group effects in a regression's pm.Model. They are non-centred."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from pminfluence._core.types import Tensor
from pminfluence._core.wording import printable
from pminfluence._data.group_terms import GroupTerm
from pminfluence._regression.pymc_model import safe_name
from pminfluence._regression.solving import Problem


def add_effects(
    problem: Problem, names: dict[str, str], variables: dict[str, Tensor], taken: list[str]
) -> Tensor:
    """In the current model, where the parameters with a prior of their own are `variables`."""
    model, dims, total = pm.modelcontext(None), dict[Any, str](), pt.constant(0.0, dtype="float64")
    for term in problem.sample.group_terms:
        if (groups := term.groups) not in dims:
            dims[groups], labels = safe_name(groups.name, taken), groups.labels
            is_plain = labels.dtype.kind in "iufM"
            model.add_coord(dims[groups], labels if is_plain else pd.Index(map(printable, labels)))
        effects = [safe_name(name, taken) for name in term.effect_names]
        standard = [
            pm.Normal(safe_name(f"{name}_offset", taken), dims=dims[groups]) for name in effects
        ]
        root = _correlation_root(term, names, variables, taken)
        for name, spread, row, column in zip(effects, term.names, root, term.matrix.T):
            effect = pt.add(*(variables[spread] * a * z for a, z in zip(row, standard)))
            effect = pm.Deterministic(name, effect, dims=dims[groups])[groups.codes]
            total = total + (effect if (column == 1).all() else effect * column)
    return total


def _correlation_root(
    term: GroupTerm, names: dict[str, str], variables: dict[str, Tensor], taken: list[str]
) -> list[list[Any]]:
    """From partial correlations, whose Beta laws make an LKJ(2) (Lewandowski et al. 2009)."""
    width = len(term.columns)
    root: list[list[Any]] = [[] for _ in range(width)]
    left: list[Any] = [1.0] * width
    correlations = iter(term.names[width:])
    for j in range(width):
        root[j].append(left[j])
        for i in range(j + 1, width):
            name = next(correlations)
            variable_name = safe_name(f"partial_{names[name]}", taken) if j else names[name]
            partial = (
                variables[name] if name in variables else _beta(variable_name, 1 + (width - j) / 2)
            )
            root[i].append(partial * left[i])
            left[i] = left[i] * pt.sqrt(1 - partial**2)
            if j:
                pm.Deterministic(names[name], sum(a * b for a, b in zip(root[i], root[j])))
    return root


def _stretched_beta(shape: Tensor, size: Tensor) -> Tensor:
    return 2 * pm.Beta.dist(shape, shape, size=size) - 1


def _beta(name: str, shape: float) -> Tensor:
    return pm.CustomDist(
        name, np.float64(shape), dist=_stretched_beta, default_transform=Interval(-1.0, 1.0)
    )
