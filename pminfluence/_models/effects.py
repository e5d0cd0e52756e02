"""Finding the latent effects among a user's free variables."""

from collections.abc import Iterator
from typing import Any

import pytensor.scalar as ps
from pymc.distributions.multivariate import LKJCorrRV, _LKJCholeskyCovRV
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors
from pytensor.sparse import math as sparse
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence._core.types import Tensor
from pminfluence._core.wording import quoted
from pminfluence._graphs.op_types import INCREMENTING, INDEXING, core_op, is_made_by
from pminfluence._models import parts

FEW_EFFECTS = 50
"""Up to so many are judged like parameters, if most cases share them."""
_REARRANGING = (
    *INDEXING,
    *INCREMENTING,
    DimShuffle,
    Reshape,
    SpecifyShape,
    ViewOp,
    CumOp,
    Join,
    Alloc,
)
_LINEAR = (ps.Identity, ps.Add, ps.Sub, ps.Neg)
_DOTS = (Dot, sparse.Dot, sparse.StructuredDot, sparse.TrueDot)
_CORRELATIONS = (_LKJCholeskyCovRV, LKJCorrRV)


def chosen_effects(model: Any, integrate: Any, reporting: parts.Reporting) -> tuple[str, ...]:
    """The names of the free variables to integrate out."""
    if integrate is None:
        return ()
    if isinstance(integrate, str) and integrate == "auto":
        return find_effects(model)
    names = [integrate] if isinstance(integrate, str) else integrate
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError("integrate must be 'auto', None, or a list of free variables' names.")
    free = parts.free_variables(model)
    known = {rv.name.removesuffix("_unobserved"): rv.name for rv in free}
    known |= {name: rv.name for rv in free for name in (reporting.name(rv), rv.name)}
    if strange := [name for name in names if name not in known]:
        raise unknown("free variable", strange[0], [reporting.name(rv) for rv in free])
    chosen = tuple(rv.name for rv in free if rv.name in {known[name] for name in names})
    if len(chosen) == len(free):
        raise InputError(f"Without {quoted(names)} no parameter is left. Integrate fewer out.")
    return chosen


def find_effects(model: Any) -> tuple[str, ...]:
    free = [rv for rv in parts.free_variables(model) if rv.dtype.startswith("float")]
    random = [*model.free_RVs, *model.observed_RVs]
    inputs = [x for rv in random for x in rv.owner.inputs]
    graph = [x for x in ancestors([*inputs, *model.potentials], blockers=random) if x not in random]

    def sources(*tensors: Tensor) -> set[Tensor]:
        # A shape is no dependence.
        shapes = [x for x in ancestors(tensors, random) if is_made_by(x, (Shape, Shape_i))]
        return set(ancestors(tensors, blockers=[*random, *shapes])) & set(free)

    def is_scale(tensor: Tensor) -> bool:
        found = sources(tensor)
        has_exp = any(is_made_by(x, ps.Exp) for x in ancestors([tensor], random))
        return any(parts.is_bounded(model, rv) for rv in found) or (bool(found) and has_exp)

    def is_scaled(rv: Tensor) -> bool:
        for factor, others in _products(rv, graph, sources):
            if any(
                is_scale(other) and rv not in sources(other)
                for other in others
                if other is not factor
            ):
                return True
        return False

    def is_effect(rv: Tensor) -> bool:
        if rv.name.endswith("_unobserved"):
            return True
        if not rv.ndim or rv.type.shape == (1,) * rv.ndim or is_made_by(rv, _CORRELATIONS):
            return False
        return bool(sources(*rv.owner.inputs)) or (
            not parts.is_bounded(model, rv) and is_scaled(rv)
        )

    found = tuple(rv.name for rv in free if is_effect(rv))
    return found if len(found) < len(free) else ()


def _products(
    rv: Tensor, graph: list[Tensor], sources: Any
) -> Iterator[tuple[Tensor, list[Tensor]]]:
    """The products that the variable enters, as it is or rearranged."""
    reached, waiting = {rv}, [rv]
    while waiting:
        variable = waiting.pop()
        for x in graph:
            if x in reached or not x.owner or variable not in x.owner.inputs:
                continue
            op = core_op(x.owner.op)
            is_product = isinstance(op, _DOTS) or is_made_by(x, ps.Mul)
            if is_product:
                yield variable, x.owner.inputs
            is_moved = isinstance(op, _REARRANGING) or is_made_by(x, _LINEAR)
            if (is_moved or is_product) and sources(x) == {rv}:
                reached.add(x)
                waiting.append(x)
