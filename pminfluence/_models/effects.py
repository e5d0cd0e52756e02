"""Finding the latent effects among a user's free variables."""

from collections.abc import Iterator
from typing import Any

from pytensor.graph.traversal import ancestors

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence._core.types import Tensor
from pminfluence._core.wording import quoted
from pminfluence._graphs.operations import scalar_name
from pminfluence._models import parts

FEW_EFFECTS = 50
"""Up to so many are judged like parameters, if most cases share them."""
_REARRANGING = (
    "Subtensor",
    "DimShuffle",
    "Reshape",
    "SpecifyShape",
    "ViewOp",
    "Cum",
    "Join",
    "Alloc",
)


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
        shapes = [
            x
            for x in ancestors(tensors, random)
            if x.owner and type(x.owner.op).__name__.startswith("Shape")
        ]
        return set(ancestors(tensors, blockers=[*random, *shapes])) & set(free)

    def is_scale(tensor: Tensor) -> bool:
        found = sources(tensor)
        has_exp = any(
            x.owner and scalar_name(x.owner) == "Exp" for x in ancestors([tensor], random)
        )
        return any(parts.is_bounded(model, rv) for rv in found) or (bool(found) and has_exp)

    def is_scaled(rv: Tensor) -> bool:
        for own, others in _products(rv, graph, sources):
            if any(
                is_scale(other) and rv not in sources(other) for other in others if other is not own
            ):
                return True
        return False

    def is_effect(rv: Tensor) -> bool:
        if rv.name.endswith("_unobserved"):
            return True
        if not rv.ndim or rv.type.shape == (1,) * rv.ndim or "LKJ" in type(rv.owner.op).__name__:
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
        own = waiting.pop()
        for x in graph:
            if x in reached or not x.owner or own not in x.owner.inputs:
                continue
            op = x.owner.op
            name = type(getattr(op, "core_op", op)).__name__
            is_product = "Dot" in name or scalar_name(x.owner) == "Mul"
            if is_product:
                yield own, x.owner.inputs
            is_moved = any(part in name for part in _REARRANGING)
            is_moved |= scalar_name(x.owner) in ("Identity", "Add", "Sub", "Neg")
            if (is_moved or is_product) and sources(x) == {rv}:
                reached.add(x)
                waiting.append(x)
