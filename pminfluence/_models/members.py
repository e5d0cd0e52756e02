"""Which of a model's observed variables and Potentials hold its cases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence._core.types import Tensor
from pminfluence._graphs.op_types import is_made_by
from pminfluence._models.steps import summands

VarName = str | Sequence[str] | None
_OF_A_CDF = (ps.Erf, ps.Erfc, ps.Erfcx, ps.GammaInc, ps.GammaIncC, ps.BetaInc, ps.Log1mexp)


def _observed(model: Any) -> dict[str, Tensor]:
    """By the names that the user gave, though missing values split a variable in two."""
    return {
        rv.name[:-9]
        if rv.name.endswith("_observed") and f"{rv.name[:-9]}_unobserved" in model.named_vars
        else rv.name: rv
        for rv in model.observed_RVs
    }


def choose_members(model: Any, var_name: VarName) -> list[Tensor]:
    observed = _observed(model)
    potentials = {potential.name: potential for potential in model.potentials}
    if var_name is None:
        if not (members := [*(observed or potentials).values()]):
            raise InputError(
                "The model has no observed variable. Give its likelihood observed= data."
            )
        return members if observed or len(members) == 1 else potentials_with_cases(model) or members
    known = {**{rv.name: rv for rv in model.observed_RVs}, **observed, **potentials}
    names = var_name if isinstance(var_name, list | tuple) else [var_name]
    for name in names or [""]:
        if not isinstance(name, str) or name not in known:
            raise unknown("observed variable", name, [*observed, *potentials])
    return list(dict.fromkeys(known[name] for name in names))


def potentials_with_cases(model: Any) -> list[Tensor]:
    """Those with several terms that are made of data or of a cdf, as censored cases' are."""

    def holds_cases(potential: Tensor) -> bool:
        terms = summands(potential)
        if terms.type.shape == (1,):
            return False
        graph = list(ancestors([terms], blockers=model.basic_RVs))
        if any(is_made_by(x, _OF_A_CDF) for x in graph):
            return True
        values = [
            x.get_value() if hasattr(x, "get_value") else getattr(x, "data", None) for x in graph
        ]
        arrays = [
            value for value in values if isinstance(value, np.ndarray) and value.dtype.kind == "f"
        ]
        return any(array.size > 1 and np.ptp(array) != 0 for array in arrays)

    return [potential for potential in model.potentials if holds_cases(potential)]


def all_members(model: Any) -> VarName:
    """What `diagnose` judges. A series or a process is taken apart only if it stands alone."""
    is_one_draw = any(
        0 < rv.ndim == getattr(rv.owner.op, "ndim_supp", 0) for rv in model.observed_RVs
    )
    if is_one_draw or not model.observed_RVs or not (more := potentials_with_cases(model)):
        return None
    return [variable.name for variable in (*model.observed_RVs, *more)]


def feeds_another(model: Any, rv: Tensor) -> bool:
    others = [
        x for other in model.basic_RVs if other.owner is not rv.owner for x in other.owner.inputs
    ]
    return rv in set(ancestors([*others, *model.potentials]))
