"""A user's free variables as one vector, on the sampler's scale and their own; and which are
effects."""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.data import MinibatchIndexRV, MinibatchOp
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.multivariate import LKJCorrRV, _LKJCholeskyCovRV
from pymc.logprob.utils import replace_rvs_by_values
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import clone
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.sparse import math as sparse
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from scipy.sparse import issparse

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.budget import charge, check_time
from pminfluence._core.errors import InputError, running_model, unknown
from pminfluence._core.wording import quoted
from pminfluence._data.posterior_trees import element_names
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE, gradient, kept
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.operations import INCREMENTING, INDEXING, core_op, is_made_by
from pminfluence._graphs.stacked import Derived, Differentiable, Runs, StackedProgram, in_pieces

# Reading a user's PyMC model: its cases and its parameters, with their names.

_UNJUDGED = {
    "pymc_bart": (
        "is a BART variable, whose log-density is not what its sampler used. Pass the posterior "
        "alone, with its log_likelihood group, which can be reweighted but gives no all-clear."
    ),
    "pymc.distributions.simulator": (
        "is a Simulator, whose log-density is random. Sample again without the cases in question."
    ),
    "pymc_extras.statespace": (
        "is a state-space likelihood. Each row passes through its filter into the later rows' "
        "terms, so to drop a term doesn't leave the row out. Set that row to NaN, and sample again."
    ),
}
"""By the module that a variable's law comes from."""


@dataclass(frozen=True, eq=False)
class Reporting:
    """Where the parameters that a user sees are not the model's free variables, as in Bambi."""

    centres: dict[str, dict[str, Array]] = field(default_factory=dict)
    """For an intercept of centred predictors, each term's column means."""
    offsets: tuple[str, ...] = ()
    """Effects that are a scale times the free variable `<effect>_offset`."""

    def shift(self, intercept: str, values: Any) -> Tensor:
        return sum(
            pt.tensordot(means, values[term], axes=means.ndim)
            for term, means in self.centres[intercept].items()
        )

    def name(self, rv: Tensor) -> str:
        effect = rv.name.removesuffix("_offset")
        return effect if effect in self.offsets else rv.name

    def forward(self, model: Any, rv: Tensor) -> Tensor:
        return rv - self.shift(rv.name, model) if rv.name in self.centres else model[self.name(rv)]

    def backward(self, model: Any, rv: Tensor, reported: Tensor) -> Tensor:
        if rv.name in self.centres:
            return reported + self.shift(rv.name, model)
        if self.name(rv) == rv.name:
            return reported
        return reported / graph_replace(model[self.name(rv)], {rv: pt.ones_like(reported)})


def check_whole_data(model: Any) -> None:
    graph = ancestors([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
    if any(is_made_by(x, (MinibatchOp, MinibatchIndexRV, MinibatchRandomVariable)) for x in graph):
        raise InputError(
            "The model sees its data in random minibatches, or scales them by total_size, so its "
            "terms are not the cases'. Build it on the whole data."
        )


def check_has_a_density(model: Any) -> None:
    """Before the model is copied: pymc-bart keeps its trees in a class, which a copy empties."""
    for rv in model.basic_RVs:
        modules = [kind.__module__ for kind in type(rv.owner.op).__mro__]
        for package, cause in _UNJUDGED.items():
            if any(module.startswith(package) for module in modules):
                raise InputError(f"The model can't be judged, for {quoted([rv.name])} {cause}")


def draw_with_gaps(rv: Tensor) -> Tensor | None:
    """The whole of a jointly distributed observed variable, of which some values are missing."""
    if not isinstance(getattr(rv.owner, "op", None), PartialObservedRV):
        return None
    whole = rv.owner.inputs[0]
    # A copy, of which the model has no part.
    return (
        whole.owner.clone().outputs[whole.index] if whole.ndim == whole.owner.op.ndim_supp else None
    )


def has_partial_rows(rv: Tensor) -> bool:
    """Whether it is a multivariate response, some of whose rows lack some of their values."""
    if not isinstance(getattr(rv.owner, "op", None), PartialObservedRV):
        return False
    whole = rv.owner.inputs[0]
    return bool(0 < whole.owner.op.ndim_supp < whole.ndim)


def free_variables(model: Any) -> list[Tensor]:
    """Less the stand-ins for missing responses, which integrate out if nothing depends on them."""
    others = [*model.observed_RVs, *model.potentials]
    others += [rv for rv in model.free_RVs if not rv.name.endswith("_unobserved")]
    needed = set(ancestors(others))
    if len(model.observed_RVs) == 1 and draw_with_gaps(only := model.observed_RVs[0]) is not None:
        return [rv for rv in model.free_RVs if rv.owner is not only.owner]
    separable = [
        rv for rv in model.free_RVs if not any(o.owner is rv.owner for o in model.observed_RVs)
    ]
    return [rv for rv in model.free_RVs if rv in needed or rv not in separable]


def is_bounded(model: Any, rv: Tensor) -> bool:
    """Whether its transform is nonlinear, like a scale's logarithm."""
    transform = model.rvs_to_transforms.get(rv)
    return transform is not None and transform.name not in ("centred", "zerosum")


def whole_variable(model: Any, rv: Tensor) -> tuple[str, Array | None]:
    """The name that the user gave; and if missing values split it, a mask of what was observed."""
    name = rv.name.removesuffix("_observed")
    if f"{name}_unobserved" not in model.named_vars or name == rv.name or rv in model.potentials:
        return rv.name, None
    joined = model[name].owner
    while len(joined.inputs) == 1:
        joined = joined.inputs[0].owner
    return name, np.asarray(joined.inputs[2].data, dtype=bool)


def observed_cases(rv: Tensor, cells: Array | None, case_shape: tuple[int, ...]) -> Array | None:
    """From the mask of the observed cells that of the cases, which may each have several cells.

    PyMC leaves out whole rows. But if any row is only partly missing, every row has a term.
    """
    if cells is None:
        return None
    if has_partial_rows(rv):
        return np.ones(case_shape, bool)
    while cells.sum() > np.prod(case_shape) and cells.ndim > 1:
        cells = cells.any(axis=-1)
    return cells


def axis_labels(model: Any, name: str, shape: tuple[int, ...]) -> list[pd.Index]:
    dims = model.named_vars_to_dims.get(name) or ()
    axes = []
    for size, dim in itertools.zip_longest(shape, dims[: len(shape)]):
        coords = model.coords.get(dim)
        known = coords is not None and len(coords) == size
        axes.append(
            pd.Index(list(coords), tupleize_cols=False, name=dim)
            if known
            else pd.RangeIndex(size, name=dim)
        )
    return axes


def cell_labels(axes: list[pd.Index]) -> pd.Index:
    return axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)


# A user's free variables as one vector, on the sampler's scale and on their own.


def frozen(outputs: Sequence[Tensor]) -> list[Tensor]:
    tensors = [pt.as_tensor(output) for output in outputs]
    data = [
        x for x in graph_inputs(tensors) if isinstance(x, SharedVariable) and hasattr(x, "ndim")
    ]
    constants = {
        x: x.type.make_constant(value)
        if issparse(value := x.get_value())
        else pt.constant(value, dtype=x.dtype)
        for x in data
    }
    return graph_replace(tensors, constants) if constants else tensors


def without_draws(output: Tensor) -> Tensor:
    """PyMC's formulas read shapes off random variables, which must not be left in the graph."""
    with pytensor.config.change_flags(cxx=""):
        copied = clone([], [output], copy_inputs=False)[1][0]
        return rewrite_graph(copied, include=("ShapeOpt", "canonicalize"))


def wide(dtype: Any) -> Any:
    return np.dtype(float if np.dtype(dtype).kind == "f" else dtype)


def dot(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    return pt.add(0.0, *((a * b).sum() for a, b in zip(left, right)))


class ModelParameters:
    title = "the model"
    """What an error says that it was working on."""

    def __init__(self, model: Any, reporting: Reporting | None) -> None:
        self.model, self.reporting = model, reporting or Reporting()
        self.rvs = free_variables(model)
        if not self.rvs:
            raise InputError("The model has no free parameter, so no case can influence it.")
        self._values = [model.rvs_to_values[rv] for rv in self.rvs]
        self._functions: dict[Hashable, Any] = {}
        with BUILD_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            initial = model.initial_point(random_seed=0)
        self._shapes = [initial[value.name].shape for value in self._values]
        self._ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        self._kinds = [wide(value.dtype) for value in self._values]
        self.start = self.flatten([initial[value.name] for value in self._values])
        transformed = [is_bounded(model, rv) for rv in self.rvs]
        self.is_bounded = (
            self.flatten([np.full(s, t) for s, t in zip(self._shapes, transformed)]) > 0
        )
        naturals = self._forward("natural", self._natural_tensors)(
            range(len(self.rvs)), *self.as_stacks(self.start[None, None])
        )
        self.variables = {self.reporting.name(rv): x.shape[2:] for rv, x in zip(self.rvs, naturals)}
        self.names = [
            element
            for name, shape in self.variables.items()
            for element in element_names(name, axis_labels(model, name, shape))
        ]

    @staticmethod
    def flatten(pieces: Sequence[Array]) -> Array:
        return np.concatenate([np.ravel(piece) for piece in pieces], dtype=float)

    @property
    def first_coordinates(self) -> Array:
        return np.append(0, self._ends[:-1])

    def coordinates_of(self, variable: int) -> Array:
        """That variable's places in a point, in its own shape."""
        places = np.arange(self.first_coordinates[variable], self._ends[variable])
        return places.reshape(self._shapes[variable])

    @property
    def is_continuous(self) -> Array:
        kinds = [value.dtype.startswith("float") for value in self._values]
        return np.repeat(kinds, np.diff(self._ends, prepend=0))

    def _split(self, point: Array) -> list[Array]:
        return [stack[0, 0, ...] for stack in self.as_stacks(point[None, None])]

    def as_stacks(self, points: Array) -> list[Array]:
        """Each variable's piece of points that have two axes in front."""
        pieces = zip([0, *self._ends], self._ends, self._shapes, self._kinds)
        return [
            points[..., start:end].reshape(points.shape[:2] + shape).astype(kind, copy=False)
            for start, end, shape, kind in pieces
        ]

    def _function(self, key: Hashable, build: Callable[[], tuple[Any, Any]]) -> Any:
        """None if PyTensor lacks a derivative that the function needs."""

        def function() -> Any:
            with contextlib.suppress(*NO_DERIVATIVE):
                inputs, outputs = build()
                return running_model(self.title)(compiled(inputs, frozen(outputs)))
            return None

        return self.built(key, function)

    def _run(
        self, program: Runs, wanted: Sequence[int], stacks: Sequence[Any], *plain: Any
    ) -> list[Array]:
        check_time()
        charge(max((x.shape[0] * x.shape[1] for x in stacks if x is not None), default=1))
        with running_model(self.title):
            return in_pieces(program, wanted, stacks, *plain)

    def on_stack(
        self,
        key: Hashable,
        build: Callable[[], tuple[list[Tensor], list[Tensor]]],
        wanted: Sequence[int],
        points: Array,
        *plain: Array,
    ) -> list[Array]:
        """Flat outputs at many points. `build` gives the further inputs, and the outputs."""

        def program() -> StackedProgram:
            inputs, outputs = build()
            return StackedProgram([*self._values, *inputs], frozen(outputs), len(self._values))

        stacked = self.built(("stacked", key), program)
        stacks = self.as_stacks(points[:, None])
        found = self._run(stacked, wanted, stacks, *plain)
        return [result[:, 0] for result in found]

    def _as_pieces(self, vectors: Sequence[Tensor], chosen: Sequence[int]) -> dict[Tensor, Tensor]:
        """Each variable's value, as the next piece of the vector that is chosen for it."""
        pieces, starts = {}, [0] * len(vectors)
        for is_chosen, value, shape in zip(chosen, self._values, self._shapes):
            piece = vectors[is_chosen][
                starts[is_chosen] : (end := starts[is_chosen] + int(np.prod(shape)))
            ]
            pieces[value] = value.type.filter_variable(piece.reshape(shape).astype(value.dtype))
            starts[is_chosen] = end
        return pieces

    def _in_values(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return self.model.replace_rvs_by_values(list(tensors))

    def _natural_tensors(self) -> list[Tensor]:
        return self._in_values([self.reporting.forward(self.model, rv) for rv in self.rvs])

    def built(self, key: Hashable, build: Callable[[], Any]) -> Any:
        return kept(self._functions, key, running_model(self.title)(build))

    def _graph_of(self, key: str, tensors: Callable[[], list[Tensor]]) -> Differentiable:
        return self.built((key, "graph"), lambda: Differentiable(self._values, frozen(tensors())))

    def _forward(self, key: str, tensors: Callable[[], list[Tensor]]) -> StackedProgram:
        return self.built(key, lambda: self._graph_of(key, tensors).program(len(self._values)))

    def values_of(
        self, key: str, tensors: Callable[[], list[Tensor]], points: Array
    ) -> list[Array]:
        """Each tensor of the parameters alone, flat, at each point."""
        program = self._forward(key, tensors)
        wanted = range(len(self._graph_of(key, tensors).given[1]))
        return [x[:, 0] for x in self._run(program, wanted, self.as_stacks(points[:, None]))]

    def shape_of(self, variable: Tensor) -> tuple[int, ...]:
        function = self._function(variable, lambda: (self._values, self._in_values([variable])))
        return np.shape(function(*self._split(self.start))[0])

    def natural(self, point: Array) -> Array:
        return self.naturals(point[None])[0]

    def naturals(self, points: Array) -> Array:
        if not len(points):
            return np.zeros((0, len(self.names)))
        return np.hstack(self.values_of("natural", self._natural_tensors, points))

    def _pushforward(
        self, key: str, tensors: Callable[[], list[Tensor]], point: Array, directions: Array
    ) -> list[Array]:
        """How each tensor moves along each direction, flat."""

        def derive(values: list[Tensor], outputs: list[Tensor]) -> Any:
            along, dummies = [v.type() for v in values], [o.type() for o in outputs]
            pulled = gradient(dot(outputs, dummies), values)
            pushed = gradient(dot(pulled, along), dummies)
            zeros = {dummy: pt.zeros_like(output) for dummy, output in zip(dummies, outputs)}
            total = pt.add(0.0, *(output.sum() for output in outputs))
            return [*values, *along], [], [total, *graph_replace(pushed, zeros, strict=False)]

        graph = self._graph_of(key, tensors)
        program = self.built((key, "pushforward"), lambda: Derived(graph, derive))
        some = directions if len(directions) else np.zeros((1, len(point)))
        stacks = [*self.as_stacks(point[None, None]), *self.as_stacks(some[None])]
        found = self._run(program, range(1, 1 + len(graph.given[1])), stacks)
        return [result[0, : len(directions)] for result in found]

    def jacobian(self, point: Array, coordinates: Array | None = None) -> Array:
        places = np.arange(len(point))
        axes = 1.0 * (places == (places if coordinates is None else coordinates)[:, None])
        return np.hstack(self._pushforward("natural", self._natural_tensors, point, axes)).T

    def _unconstraining(self) -> tuple[list[Tensor], list[Tensor]]:
        natural, shapes = (
            pt.tensor(dtype="float64", shape=(len(self.names),)),
            self.variables.values(),
        )
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]).tolist()
        typed = {
            rv: natural[start:end].reshape(shape).astype(rv.dtype)
            for rv, start, end, shape in zip(self.rvs, ends, ends[1:], shapes)
        }
        sampled = [self.reporting.backward(self.model, rv, typed[rv]) for rv in self.rvs]
        free = dict(zip(self.rvs, replace_rvs_by_values(sampled, rvs_to_values=typed)))
        values = [
            transform.forward(free[rv], *rv.owner.inputs) if transform else free[rv]
            for rv in self.rvs
            for transform in [self.model.rvs_to_transforms.get(rv)]
        ]
        return [natural], replace_rvs_by_values(values, rvs_to_values=free)

    def unconstrain(self, natural: Array) -> Array:
        return self.unconstrain_all(np.asarray(natural, dtype=float)[None])[0]

    def unconstrain_all(self, natural: Array) -> Array:
        def build() -> StackedProgram:
            inputs, outputs = self._unconstraining()
            return StackedProgram(inputs, frozen(outputs), 1)

        if not len(natural):
            return np.zeros((0, len(self.start)))
        program = self.built("unconstrain", build)
        return np.concatenate(self._run(program, range(len(self.rvs)), [natural[:, None]]), 2)[:, 0]


# Finding the latent effects among a user's free variables.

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


def chosen_effects(model: Any, integrate: Any, reporting: Reporting) -> tuple[str, ...]:
    """The names of the free variables to integrate out."""
    if integrate is None:
        return ()
    if isinstance(integrate, str) and integrate == "auto":
        return find_effects(model)
    names = [integrate] if isinstance(integrate, str) else integrate
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError("integrate must be 'auto', None, or a list of free variables' names.")
    free = free_variables(model)
    known = {rv.name.removesuffix("_unobserved"): rv.name for rv in free}
    known |= {name: rv.name for rv in free for name in (reporting.name(rv), rv.name)}
    if strange := [name for name in names if name not in known]:
        raise unknown("free variable", strange[0], [reporting.name(rv) for rv in free])
    chosen = tuple(rv.name for rv in free if rv.name in {known[name] for name in names})
    if len(chosen) == len(free):
        raise InputError(f"Without {quoted(names)} no parameter is left. Integrate fewer out.")
    return chosen


def find_effects(model: Any) -> tuple[str, ...]:
    free = [rv for rv in free_variables(model) if rv.dtype.startswith("float")]
    random = [*model.free_RVs, *model.observed_RVs]
    inputs = [x for rv in random for x in rv.owner.inputs]
    graph = [x for x in ancestors([*inputs, *model.potentials], blockers=random) if x not in random]

    def sources(*tensors: Tensor) -> set[Tensor]:
        # A shape is no dependence.
        shapes = [x for x in ancestors(tensors, random) if is_made_by(x, (Shape, Shape_i))]
        return set(ancestors(tensors, blockers=[*random, *shapes])) & set(free)

    def is_scale(tensor: Tensor) -> bool:
        behind = sources(tensor)
        has_exp = any(is_made_by(x, ps.Exp) for x in ancestors([tensor], random))
        return any(is_bounded(model, rv) for rv in behind) or (bool(behind) and has_exp)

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
        return bool(sources(*rv.owner.inputs)) or (not is_bounded(model, rv) and is_scaled(rv))

    behind = tuple(rv.name for rv in free if is_effect(rv))
    return behind if len(behind) < len(free) else ()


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
