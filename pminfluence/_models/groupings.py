"""The groupings of the rows that a model's effects stand for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pminfluence._models import parts
from pminfluence._models.latent_graph import LatentGraph
from pminfluence._types import Array, Tensor


def groupings_of(graph: LatentGraph, pattern: Any) -> dict[str, pd.Series]:
    """Each row's group, by the grouping's name. `pattern` says which effects each term touches."""
    rows, others = pattern[: graph.n_rows], pattern[graph.n_rows :]
    found: dict[str, pd.Series] = {}
    for rv, (name, shape) in zip(graph.rvs, graph.variables.items()):
        if rv.name not in graph.latent or rv.name.endswith("_unobserved"):
            continue
        places, axes = graph.places()[rv.name], parts.axis_labels(graph.model, name, shape)
        own = rows[:, places.ravel()]
        # The effects of a centred, outer grouping reach the rows only through the inner ones' law.
        own = own if own.nnz else rows @ (others.T @ others[:, places.ravel()])
        for axis in np.argsort(shape, kind="stable")[::-1].tolist():
            codes = _by_pattern(own, shape, axis) if places.shape == shape else None
            if codes is None or (codes < 0).any():
                codes = next(_by_index(graph, rv, shape[axis], codes), None)
            if codes is not None and len(np.unique(codes)) > 2:
                key = str(axes[axis].name or name).removesuffix("__factor_dim")
                labels = pd.Series(axes[axis].to_numpy()[codes])
                if key not in found and not any(_same(labels, other) for other in found.values()):
                    found[key] = labels
                break
    return found


def _same(a: pd.Series, b: pd.Series) -> bool:
    return bool((pd.factorize(a)[0] == pd.factorize(b)[0]).all())


def _by_pattern(pattern: Any, shape: tuple[int, ...], axis: int) -> Array | None:
    """-1 for a row that touches none of the effects, and None if one touches several groups."""
    rows, elements = pattern.nonzero()
    groups, codes = np.unravel_index(elements, shape)[axis], np.full(pattern.shape[0], -1)
    codes[rows] = groups
    return codes if (codes[rows] == groups).all() else None


def _by_index(graph: LatentGraph, rv: Tensor, size: int, known: Array | None) -> Iterator[Array]:
    """The model's own index arrays: effects that sum to zero reach every row."""
    for x in ancestors(graph.response.owner.inputs, blockers=graph.model.free_RVs):
        if not x.owner or "AdvancedSubtensor" not in type(x.owner.op).__name__:
            continue
        if rv not in set(ancestors(x.owner.inputs[:1], blockers=graph.model.free_RVs)):
            continue
        for index in ancestors(x.owner.inputs[1:]):
            values = (
                index.get_value() if hasattr(index, "get_value") else getattr(index, "data", None)
            )
            if not isinstance(values, np.ndarray) or values.shape != graph.case_shape:
                continue
            codes = values.ravel()
            is_index = codes.dtype.kind in "iu" and codes.min() >= 0 and codes.max() < size
            if is_index and (known is None or ((known == codes) | (known < 0)).all()):
                yield codes.astype(int)
