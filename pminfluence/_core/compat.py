"""What differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import sys
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
import pymc
import pytensor
import xarray as xr
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.op import Op
from pytensor.tensor import special, subtensor

from pminfluence._core.errors import InputError

if int(pytensor.__version__.split(".")[0]) >= 3:
    from pytensor.tensor.linalg.solvers.general import Solve
    from pytensor.tensor.linalg.solvers.psd import CholeskySolve
    from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
else:
    from pytensor.tensor.slinalg import CholeskySolve, Solve, SolveTriangular


def _types(module: Any, *names: str) -> tuple[type, ...]:
    """Those of them that the installed PyTensor has."""
    return tuple(getattr(module, name) for name in names if hasattr(module, name))


PULLBACK = "pullback" if hasattr(Op, "pullback") else "L_op"
"""The method through which PyTensor asks an Op for its gradient."""
INDEXING_BY_ARRAYS = _types(subtensor, "AdvancedSubtensor", "AdvancedSubtensor1")
"""PyTensor 2 has separate Ops for a single vector of indexes."""
INCREMENTING_BY_A_VECTOR = _types(subtensor, "AdvancedIncSubtensor1")
SOFTMAX_GRADIENT = _types(special, "SoftmaxGrad")
MODELS = _types(pymc, "Model", "FrozenModel")
SOLVERS = (Solve, CholeskySolve, SolveTriangular)
IfElse = import_module(
    "pytensor.conditional.op" if find_spec("pytensor.conditional") else "pytensor.ifelse"
).IfElse


def is_generator_with_dims(variable: Any) -> bool:
    """PyTensor 3 gives the variables of `pymc.dims` a type of random generator of their own."""
    module = sys.modules.get("pytensor.xtensor.random.type")
    return isinstance(variable.type, _types(module, "XRandomGeneratorType"))


def has_a_compiler() -> bool:
    """PyTensor 3 compiles with Numba, and PyTensor 2 needs one for C."""
    return int(pytensor.__version__.split(".")[0]) >= 3 or bool(pytensor.config.cxx)


def inner_graph(op: Any, inputs: Any) -> Any:
    """The outputs of an OpFromGraph or of a scan's step, as a plain graph of those inputs."""
    inner = op.fgraph
    replacements = dict(zip(inner.inputs, inputs))
    if hasattr(inner, "bind"):
        return inner.bind(replacements)
    # Not clone_replace, which copies all that lies upstream, and so doubles the graph each time.
    copies = clone_get_equiv(inner.inputs, inner.outputs, False, False, replacements)
    return [copies.get(output, output) for output in inner.outputs]


def as_datatree(idata: Any) -> xr.DataTree:
    if isinstance(idata, xr.DataTree):
        return idata
    if hasattr(idata, "to_datatree") and hasattr(idata, "groups"):
        return xr.DataTree.from_dict({name: idata[name] for name in idata.groups()})
    raise InputError(
        f"Expected a posterior as InferenceData or DataTree, not {type(idata).__name__}. "
        "Pass what fit.sample() or pm.sample() returns."
    )


def in_order(tree: xr.DataTree, coords: Mapping[str, Any]) -> xr.DataTree:
    """With each dimension's labels in the model's order, where they are the same labels."""
    groups, is_changed = {}, False
    for name, group in tree.children.items():
        groups[name] = data = group.to_dataset()
        for dim in set(data.indexes) & set(data.dims) - {"chain", "draw"}:
            index, wanted = data.get_index(dim), coords.get(str(dim))
            order = pd.Index(
                list(range(len(index)) if wanted is None else wanted), tupleize_cols=False
            )
            if len(order) == len(index) and index.is_unique and order.is_unique:
                places = index.to_flat_index().get_indexer(order)
                if (places >= 0).all() and (np.diff(places) < 0).any():
                    groups[name], is_changed = groups[name].isel({dim: places}), True
    return xr.DataTree.from_dict(groups) if is_changed else tree


def as_native(tree: xr.DataTree) -> Any:
    """The type that the installed pm.sample returns."""
    import arviz

    if int(pymc.__version__.split(".")[0]) >= 6:
        return tree
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return arviz.InferenceData(attrs=tree.attrs, **groups)


def _is_older_arviz() -> bool:
    import arviz

    return int(arviz.__version__.split(".")[0]) < 1


def arviz_psis(terms: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's own log weights (draws × columns) for leaving out each term, and Pareto k."""
    import arviz
    from arviz_stats.base import array_stats

    rows = np.ascontiguousarray(terms.T)
    with np.errstate(all="ignore"):
        if _is_older_arviz():
            log_weights, shapes = arviz.psislw(-rows, efficiency)
        else:
            log_weights, shapes = array_stats.psislw(rows, efficiency)
    return log_weights.T, shapes


def arviz_se(pointwise: np.ndarray) -> float:
    """The standard error of their sum. ArviZ 1 takes the variance over n − 1, and 0.23 over n."""
    spread = pointwise.std(ddof=int(not _is_older_arviz() and len(pointwise) > 1))
    return float(np.sqrt(len(pointwise)) * spread)


def elpd_data(
    elpd_i: xr.DataArray,
    pareto_k: xr.DataArray,
    n_samples: int,
    good_k: float,
    **further: xr.DataArray,
) -> Any:
    """What the installed `az.loo` returns. `further` has p_loo_i, and ArviZ 1's other arrays."""
    elpd, warning = float(elpd_i.sum()), bool((pareto_k > good_k).any())
    se, p = arviz_se(elpd_i.values), float(further["p_loo_i"].sum())
    sizes = {"n_samples": n_samples, "n_data_points": elpd_i.size, "warning": warning}
    rest = {"pareto_k": pareto_k, "scale": "log", "good_k": good_k}
    if _is_older_arviz():
        fields = {"elpd_loo": elpd, "se": se, "p_loo": p, **sizes, "loo_i": elpd_i.rename("loo_i")}
        fields |= rest | {"influence_pareto_k": further["influence_pareto_k"]}
        return import_module("arviz").ELPDData(data=list(fields.values()), index=list(fields))
    utils = import_module("arviz_stats.utils")
    kind = getattr(utils, "ELPDDataLOO", None) or partial(utils.ELPDData, kind="loo")
    return kind(elpd=elpd, se=se, p=p, **sizes, elpd_i=elpd_i, **rest, **further)


def arviz_compare(results: list[Any]) -> pd.DataFrame:
    """The installed ArviZ's table, unrounded, and indexed by the results' places."""
    import arviz

    # Its stacking exponentiates each unit's elpd, which underflows for a large group. Neither the
    # weights nor the differences change if each unit's best is taken off.
    key = "loo_i" if _is_older_arviz() else "elpd_i"
    best = np.max([result[key].values for result in results], axis=0)
    for result in results:
        result[key] = result[key] - best
    options = {"round_to": "none"} if "round_to" in signature(arviz.compare).parameters else {}
    table = arviz.compare({str(i): x for i, x in enumerate(results)}, method="stacking", **options)
    return table.rename(index=int)
