"""The functions of a user's PyMC model, each built when first needed."""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.multivariate import _LKJCholeskyCovRV
from pymc.logprob.basic import transformed_conditional_logp
from pymc.pytensorf import find_rng_nodes
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.blockwise import Blockwise

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.compat import has_a_compiler
from pminfluence._core.errors import A_RULE_OF_THUMB, InputError, UnsupportedError
from pminfluence._core.wording import quoted
from pminfluence._fitting.observed import Recording
from pminfluence._graphs.calculus import gradient
from pminfluence._graphs.compiling import at_rows, by_pytensor, compiled
from pminfluence._graphs.operations import is_made_by
from pminfluence._graphs.smooth import SmoothOp
from pminfluence._graphs.stacked import Derived, Differentiable
from pminfluence._models.bambi_model import DesignDerivatives, derivatives_of_array
from pminfluence._models.likelihood import ModelDerivatives
from pminfluence._models.parameters import axis_labels, dot, find_effects, frozen, without_draws
from pminfluence._models.response import (
    Predictive,
    first_parameter,
    has_parameters,
    is_shape_of,
    mean_of,
    nominal_chances,
    recording_of,
    with_parameters,
    with_scale,
)

# The density that a sampler sees, term by term, with its one gradient function.


class SamplerGraph(ModelDerivatives):
    """Its terms are the cases'; the rest of the likelihood, as one number; and each free
    variable's prior with its Jacobian, element by element.
    """

    @cached_property
    def effects(self) -> tuple[str, ...]:
        return find_effects(self.model)

    @cached_property
    def standard_deviates(self) -> list[Tensor]:
        """The effects that have a fixed prior, and so only serve the sampler."""
        free = set(self.rvs)
        effects = [rv for rv in self.rvs if rv.name in self.effects]
        return [rv for rv in effects if free.isdisjoint(ancestors(rv.owner.inputs))]

    @cached_property
    def scaled_forms(self) -> dict[str, str]:
        """For each of those, the first Deterministic of its size that the user made of it."""
        forms: dict[str, str] = {}
        blockers = {*self.model.free_RVs, *self.model.deterministics}
        for variable in self.model.deterministics:
            inputs = set(ancestors(variable.owner.inputs, blockers))
            for rv in inputs.intersection(self.standard_deviates):
                if variable.ndim == rv.ndim and sorted(self.shape_of(variable)) == sorted(
                    self.shape_of(rv)
                ):
                    forms.setdefault(rv.name, variable.name)
        return forms

    @cached_property
    def unpacked_forms(self) -> dict[str, str]:
        """The s.d. and correlations that PyMC makes of a packed Cholesky factor, each with it."""
        packed = [rv.name for rv in self.rvs if is_made_by(rv, _LKJCholeskyCovRV)]
        forms = {f"{name}_{part}": name for name in packed for part in ("stds", "corr")}
        return {form: name for form, name in forms.items() if form in self.model.named_vars}

    @property
    def _density(self) -> Differentiable:
        return self.built("density", lambda: self._with_rest("none").beside(self._priors(True)))

    def density_terms(self, points: Array, y: Array) -> list[Array]:
        """Each of the terms, flat."""
        program = self.built("terms of density", lambda: self._density.program(len(self._values)))
        outputs = self._run(program, range(2 + len(self.rvs)), self.as_stacks(points[:, None]), y)
        return [result[:, 0] for result in outputs]

    def _with_gradient(self, inputs: list[Tensor], outputs: list[Tensor]) -> Any:
        (*values, y), (terms, *others) = inputs, outputs
        # Not a plain product, since a case without weight may have an infinite term.
        weighted = pt.switch(self._weights > 0, terms, 0.0) * self._weights
        total = pt.add(weighted.sum(), *(other.sum() for other in others))
        gradients = gradient(total, continuous_among(values))
        return [*values, self._weights], [y], [total, *outputs, *gradients]

    @property
    def _gradient_program(self) -> Derived | None:
        return self.if_possible("sampler", lambda: self._density, self._with_gradient)

    @property
    def has_gradient(self) -> bool:
        return bool(self.is_continuous.any()) and self._gradient_program is not None

    @property
    def compiled_gradient(self) -> Callable[..., list[Array]] | None:
        """Of one point, the responses and the weights: the total, and then its gradient.

        None where it can't pay. A scan is compiled already, and linear algebra is no quicker.
        """

        def build() -> Callable[..., list[Array]] | None:
            graph = self._density.stable
            if graph is None or self.compile_kwargs or not (self.has_gradient and has_a_compiler()):
                return None
            if any(is_made_by(x, (Blockwise, SmoothOp)) for x in ancestors(graph[1])):
                return None
            (*values, weights), (y,), outputs = self._with_gradient(*graph)
            point = pt.tensor(dtype="float64", shape=self.start.shape)
            pieces = self._as_pieces([point], [0] * len(values)).values()
            joined = pt.concatenate([x.ravel() for x in (outputs[0], *outputs[3 + len(values) :])])
            given = {x: x.type.filter_variable(piece) for x, piece in zip(values, pieces)}
            return by_pytensor([point, y, weights], graph_replace([joined], given, strict=False))

        return self.built("compiled gradient", build)

    def density_gradient(
        self, points: Array, y: Array, weights: Array, by_term: bool, may_be_far: bool
    ) -> tuple[list[Array], Array]:
        """The total, or else each of the terms; and the gradient in the continuous coordinates.

        `weights` have a first axis, of the points or of 1.
        """
        if (program := self._gradient_program) is None:
            raise UnsupportedError("The log-density's gradient is needed, and this model has none.")
        first = 3 + len(self.rvs)
        values = range(1, first) if by_term else range(1)
        slopes = range(first, first + len(continuous_among(self._values)))
        stacks = [*self.as_stacks(points[:, None]), weights[:, None]]
        program = program.for_far_points() if may_be_far else program
        outputs = [result[:, 0] for result in self._run(program, [*values, *slopes], stacks, y)]
        return outputs[: len(values)], np.hstack([points[:, :0], *outputs[len(values) :]])

    def prior_gradient(self, points: Array) -> tuple[list[Array], Array]:
        """Each variable's priors, and their gradient. It takes no pass over the data."""

        def derive(values: list[Tensor], priors: list[Tensor]) -> Any:
            total = pt.add(0.0, *(prior.sum() for prior in priors))
            return values, [], [total, *priors, *gradient(total, continuous_among(values))]

        program = self.if_possible("prior's gradient", lambda: self._priors(True), derive)
        assert program
        wanted = range(1, 1 + len(self.rvs) + len(continuous_among(self._values)))
        stacks = self.as_stacks(points[:, None])
        outputs = [result[:, 0] for result in self._run(program.for_far_points(), wanted, stacks)]
        return outputs[: len(self.rvs)], np.concatenate(outputs[len(self.rvs) :], axis=1)

    def discrete_priors(self, points: Array) -> Array:
        """Their sum. Nothing else is run, so a value may lie out of an index's range."""
        program = self.built("priors alone", lambda: self._priors(True).program(len(self._values)))
        wanted = [j for j, value in enumerate(self._values) if not continuous_among([value])]
        outputs = self._run(program, wanted, self.as_stacks(points[:, None]))
        return np.sum([part[:, 0].sum(axis=1) for part in outputs], axis=0)

    def terms_of_rows(self, points: Array, y: Array, rows: Array) -> Array:
        """Those cases' terms, at a cost that doesn't grow with the other cases if that can be."""

        def build() -> tuple[list[Tensor], list[Tensor]]:
            chosen = pt.tensor(dtype="int64", shape=rows.shape)
            terms = self._likelihood.given[1][0]
            return [self._y, chosen], [at_rows(terms if terms.ndim == 1 else terms.ravel(), chosen)]

        return self.on_stack(("rows", len(rows)), build, [0], points, y, rows)[0]

    @cached_property
    def top_level(self) -> list[int]:
        """The places of the variables that are no effects, and whose laws are fixed."""

        def is_top(rv: Tensor) -> bool:
            is_centred = getattr(self.model.rvs_to_transforms.get(rv), "name", "") == "centred"
            is_fixed = set(self.model.free_RVs).isdisjoint(ancestors(rv.owner.inputs))
            return rv.name not in self.effects and (is_centred or is_fixed)

        return [j for j, rv in enumerate(self.rvs) if is_top(rv)]

    def log_prior_of(self, term: Tensor) -> Tensor:
        """Of a free variable, with no Jacobian; or a Potential itself."""
        return self._logps(self.rvs, False)[self.rvs.index(term)] if term in self.rvs else term

    def of_values(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Differentiable:
        """Functions of the model's variables, as those of the values and the further inputs."""
        # PyMC's formulas read shapes off random variables.
        plain = [without_draws(x) if find_rng_nodes([x]) else x for x in self._in_values(outputs)]
        return Differentiable([*self._values, *inputs], frozen(plain))

    def density_with(self, member: Tensor, total: Tensor, shapes: Tensor) -> Differentiable:
        """The terms that a sampler sees, with that total for one member's. It takes the shapes."""
        member_terms, others, _ = self._member_terms([], False)
        others += [term for rv, term in zip(self.members, member_terms) if rv is not member]
        y = {self._y: self._y.type.make_constant(self.observed)}
        rest = graph_replace([term.sum() for term in others], y, strict=False) if others else []
        return self.of_values([shapes], [pt.add(0.0, total, *rest)]).beside(self._priors(True))

    def is_defined_at(self, rv: Tensor, value: float) -> bool:
        """Whether the rest of the model has a density there, whatever that variable's prior."""
        model, given = self.model, rv.type()
        terms = transformed_conditional_logp(
            [other for other in model.basic_RVs if other is not rv],
            rvs_to_values={**model.rvs_to_values, rv: given},
            rvs_to_transforms={**model.rvs_to_transforms, rv: None},
        )
        function = compiled([*self._values, given], frozen([pt.zeros(()), *terms]))
        logs = function(*self._split(self.start), np.full(self.shape_of(rv), value, rv.dtype))
        return all(np.isfinite(x).all() for x in logs)


def continuous_among(values: list[Tensor]) -> list[Tensor]:
    return [value for value in values if value.dtype.startswith("float")]


# The functions of a user's PyMC model that an objective needs, each built when first used.

Target = tuple[str, str | None]
"""A scheme, and for the covariate scheme the name of a pm.Data."""


class ModelGraph(SamplerGraph):
    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (self._pickled,)

    @property
    def _pickled(self) -> bytes:
        given = self.model, self.var_name, self.priors, self.reporting, self.compile_kwargs
        return self.built(("pickled", self.priors), lambda: cloudpickle.dumps(given))

    def _total(self, target: Target = ("case_weight", None)) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The objective; the variable that a scheme moves; and any further input that it needs."""
        scheme, name = target
        omega = pt.dscalar()
        scaled = with_scale(self.response, (1 + omega) ** -0.5) if scheme == "scale" else None
        cases, rest = self._terms(scaled)
        total = (self._weights * cases).sum() + rest
        if scheme == "scale":
            return total, omega, [omega]
        if scheme != "covariate":
            return total, self._y if scheme == "response" else self._weights, []
        if name in self.design_derivatives:
            moving = pt.tensor(dtype="float64", shape=self.case_shape[:1])
            return self._with_moved_design(total, str(name), moving), moving, [moving]
        data = self.model[name]
        moving = pt.tensor(dtype="float64", shape=data.get_value().shape)
        if data in set(ancestors([total])):
            # Not strict, so that whole numbers may move too. An index then refuses to be rebuilt.
            with contextlib.suppress(ValueError, TypeError, IndexError):
                return clone_replace(total, {data: moving}, rebuild_strict=False), moving, [moving]
        raise InputError(
            f"The covariate {quoted([name])} is an index, or is not in the likelihood. "
            "Name a pm.Data that holds a numeric predictor."
        )

    @property
    def design_derivatives(self) -> DesignDerivatives:
        return getattr(self.model, "pminfluence_slopes", {})

    def _with_moved_design(self, total: Tensor, name: str, moves: Tensor) -> Tensor:
        """Bambi's predictors are constants in its graph, which are known by their values."""
        (total,), moved = frozen([total]), {}
        for x in graph_inputs([total]):
            if isinstance(values := getattr(x, "data", None), np.ndarray) and values.ndim:
                slopes = derivatives_of_array(values, self.design_derivatives[name])
                if slopes is not None:
                    moved[x] = x + slopes * moves.dimshuffle(0, *"x" * (x.ndim - 1))
        with contextlib.suppress(ValueError, TypeError, IndexError):
            if moved:
                return clone_replace(total, moved, rebuild_strict=False)
        raise InputError(
            f"The covariate {quoted([name])} enters the model in a way that can't be moved, such "
            "as a factor or hsgp(). Name another."
        )

    def _per_case(self, output: Tensor, target: Target, moving: Tensor) -> Tensor:
        (slope,) = gradient(output, [moving])
        # The scale scheme has one ω for all cases, which the weights then take apart.
        return gradient(slope, [self._weights])[0] if target[0] == "scale" else slope

    def _unmoved(self, target: Target) -> list[Array]:
        if target[0] == "covariate" and target[1] in self.design_derivatives:
            return [np.zeros(self.case_shape[:1])]
        if target[0] == "covariate":
            return [self.model[target[1]].get_value().astype(float)]
        return [np.zeros(())] if target[0] == "scale" else []

    def omega_gradient(self, target: Target, point: Array, y: Array, weights: Array) -> Array:
        def build() -> tuple[Any, Any]:
            total, moving, extra = self._total(target)
            return [*self._values, self._y, self._weights, *extra], [
                self._per_case(total, target, moving)
            ]

        if (function := self._function(("slopes", target, self.priors), build)) is None:
            raise UnsupportedError(
                f"PyTensor can't differentiate this model for the {target[0]} scheme."
            )
        return function(*self._split(point), y, weights, *self._unmoved(target))[0]

    def second(
        self, target: Target, point: Array, y: Array, weights: Array, directions: Array
    ) -> Any:
        """vᵀΔ for each direction v. None if PyTensor can't."""
        if target[0] in ("case_weight", "response"):
            return self.along(target[0], point, y, weights, directions)

        def build() -> tuple[Any, Any]:
            total, moving, extra = self._total(target)
            along = [value.type() for value in self._values]
            rate = dot(gradient(total, self._values), along)
            inputs = [*self._values, self._y, self._weights, *extra, *along]
            return inputs, [self._per_case(rate, target, moving)]

        if (function := self._function(("second", target, self.priors), build)) is None:
            return None
        known = [*self._split(point), y, weights, *self._unmoved(target)]
        return (function(*known, *self._split(direction))[0] for direction in directions)

    @property
    def n_operations(self) -> int:
        def count() -> int:
            return sum(x.owner is not None for x in ancestors(self.differentiable.given[1]))

        return self.built(("operations", self.priors), count)

    @property
    def work_per_case(self) -> float:
        """In arithmetic operations. One node of the graph may be a whole quadrature, which a
        gradient repeats for each of the node's inputs.
        """

        def count() -> float:
            nodes = {x.owner for x in ancestors(self.differentiable.given[1]) if x.owner}
            return self.n_operations + sum(
                (1 + len(node.inputs)) * node.op.function.cost(((),), len(node.inputs))
                for node in nodes
                if isinstance(node.op, SmoothOp)
            )

        return self.built(("work", self.priors), count)

    @cached_property
    def is_slant(self) -> Array:
        """Marks the coordinates on whose two sides a skewed response may have a mode each."""
        is_shape = [not self.lacks_a_law and is_shape_of(self.response, rv) for rv in self.rvs]
        return (self.flatten(list(map(np.full, self._shapes, is_shape))) > 0) & ~self.is_bounded

    @cached_property
    def nominal_chances(self) -> dict[Tensor, Tensor]:
        """Of each response whose categories have no order."""
        by_response = {rv: nominal_chances(self.model, rv) for rv in self.responses}
        return {rv: value for rv, value in by_response.items() if value is not None}

    @cached_property
    def knows_mean(self) -> bool:
        return not self.lacks_a_law and mean_of(self.response) is not None

    def has_location(self, point: Array) -> bool:
        """Whether moving the first parameter is the same as moving the response."""
        if self.lacks_a_law or self.observed.dtype.kind != "f" or not has_parameters(self.response):
            return False
        step = 0.1 * float(np.std(self.observed))

        def build() -> tuple[Any, Any]:
            moved = with_parameters(self.response, {0: lambda first: first + step})
            return [*self._values, self._y], self._terms(moved)[:1]

        moved = self._function("shifted", build)(*self._split(point), self.observed + step)[0]
        # Censored cases don't agree, because their limits stayed behind.
        return bool(
            np.mean(np.isclose(moved, self.case_terms(point, self.observed), rtol=1e-9)) > 0.2
        )

    def _mean_tensors(self) -> list[Tensor]:
        mean = mean_of(self.response) if self.knows_mean else first_parameter(self.response)
        return [without_draws(self._in_values([mean])[0]) + np.zeros(self.observed.shape)]

    def mean(self, point: Array) -> Array:
        return self.values_of("mean", self._mean_tensors, point[None])[0].reshape(
            self.observed.shape
        )

    def mean_moves(self, point: Array, directions: Array) -> Any:
        (moves,) = self._pushforward("mean", self._mean_tensors, point, directions)
        return moves.reshape(len(directions), *self.observed.shape)

    def recording(self) -> Recording | None:
        if any(member not in self.responses for member in self.members):
            return None
        if not self.is_several and self.observed.shape != self.case_shape:
            plain = np.zeros(self.observed.size if self.probe else int(np.prod(self.case_shape)))
            return Recording(plain, plain, plain + 1, self.observed.dtype.kind != "f")

        def evaluate(tensors: list[Tensor]) -> list[Array]:
            function = self._function(
                tuple(tensors), lambda: (self._values, self._in_values(tensors))
            )
            return function(*self._split(self.start))

        parts = []
        for (rv, y), shape in zip(self.by_member(self.observed).items(), self.member_shapes):
            if (
                member_recording := recording_of(
                    rv, y if y.shape == shape else np.ones(shape), evaluate
                )
            ) is None:
                return None
            parts.append(member_recording)
        kinds, widths, weights = np.vstack([recording.matrix() for recording in parts]).T
        return Recording(kinds, widths, weights, any(recording.is_discrete for recording in parts))

    @cached_property
    def predictives(self) -> dict[Tensor, Predictive]:
        given = self.responses if self.is_several else {self.response: self.observed}
        return {rv: Predictive(self.model, rv, self._values, value) for rv, value in given.items()}

    def draw(self, point: Array, rng: np.random.Generator) -> Array:
        """New responses from the model's own predictive distribution at the point."""
        if not self.drawn_members:
            raise UnsupportedError(
                f"The model can't draw new values of {self.title}. Write the likelihood as an "
                f"observed variable, or use {A_RULE_OF_THUMB}."
            )
        draws = [
            np.broadcast_to(predictive.draw(self._split(point), rng), predictive.observed.shape)
            if rv in self.drawn_members
            else predictive.observed
            for rv, predictive in self.predictives.items()
        ]
        return self.flatten(draws) if self.is_several else draws[0].astype(self.observed.dtype)


@lru_cache(maxsize=2)
def _load(pickled: bytes) -> ModelGraph:
    """A worker that gets several batches builds the functions once."""
    return ModelGraph(*cloudpickle.loads(pickled))


# From points back to a posterior's variables, as the user knows them.


def derived_names(graph: ModelGraph) -> list[str]:
    """The further variables that a point determines."""
    model = graph.model
    random = {*model.free_RVs, *model.observed_RVs}
    return [
        variable.name
        for variable in (*model.deterministics, *graph.rvs)
        if variable.name not in graph.variables
        and random.intersection(ancestors([variable], blockers=random)) <= set(graph.rvs)
    ]


def posterior_at(
    graph: ModelGraph, points: Array, like: xr.Dataset, derived: Sequence[str] = ()
) -> xr.Dataset:
    """The free variables and those derived ones, with the chains and coordinates of `like`."""
    model, names = graph.model, (*graph.variables, *derived)

    def tensors() -> list[Any]:
        reported = [graph.reporting.forward(model, rv) for rv in graph.rvs]
        return model.replace_rvs_by_values([*reported, *(model[name] for name in derived)])

    outputs = graph.on_stack(names, lambda: ([], tensors()), range(len(names)), points)
    leading = {"chain": like.sizes["chain"], "draw": len(points) // like.sizes["chain"]}
    variables = {}
    for name, values in zip(names, outputs):
        if name in like.data_vars:
            given = like[name].transpose("chain", "draw", ...)
            dims = model.named_vars_to_dims.get(name) or ()
            if set(dims) == set(given.dims[2:]):
                given = given.transpose("chain", "draw", *dims)
            shaped = values.reshape(*leading.values(), *given.shape[2:]).astype(given.dtype)
            coords = {dim: given[dim] for dim in given.dims[2:] if dim in given.coords}
            variables[name] = xr.DataArray(shaped, coords, given.dims)
            continue
        shape = graph.variables.get(name) or graph.shape_of(model[name])
        axes = axis_labels(model, name, shape)
        dims = [axis.name or f"{name}_dim_{i}" for i, axis in enumerate(axes)]
        labels = {dim: np.asarray(axis) for dim, axis in zip(dims, axes)}
        shaped = values.reshape(*leading.values(), *shape)
        variables[name] = xr.DataArray(shaped, labels, [*leading, *dims])
    return xr.Dataset(variables, {dim: np.arange(size) for dim, size in leading.items()})
