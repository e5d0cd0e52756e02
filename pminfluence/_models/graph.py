"""The functions of a user's PyMC model that an objective needs, each built when first used."""

import contextlib
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from pminfluence._core.errors import A_RULE_OF_THUMB, InputError, UnsupportedError
from pminfluence._core.types import Array, Tensor
from pminfluence._core.wording import quoted
from pminfluence._fitting.recording import Recording
from pminfluence._graphs.calculus import gradient
from pminfluence._graphs.smooth import SmoothOp
from pminfluence._models.bambi_design import DesignDerivatives, derivatives_of_array
from pminfluence._models.parameters import dot, frozen, without_draws
from pminfluence._models.predictive import Predictive
from pminfluence._models.recording import recording_of
from pminfluence._models.response import (
    first_parameter,
    is_shape_of,
    mean_of,
    nominal_chances,
    with_parameters,
    with_scale,
)
from pminfluence._models.sampler_graph import SamplerGraph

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
                first_derivatives = derivatives_of_array(values, self.design_derivatives[name])
                if first_derivatives is not None:
                    moved[x] = x + first_derivatives * moves.dimshuffle(0, *"x" * (x.ndim - 1))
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
        found = {rv: nominal_chances(self.model, rv) for rv in self.responses}
        return {rv: value for rv, value in found.items() if value is not None}

    @cached_property
    def knows_mean(self) -> bool:
        return not self.lacks_a_law and mean_of(self.response) is not None

    def has_location(self, point: Array) -> bool:
        """Whether moving the first parameter is the same as moving the response."""
        if self.lacks_a_law or self.observed.dtype.kind != "f":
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

        found = []
        for (rv, y), shape in zip(self.by_member(self.observed).items(), self.member_shapes):
            if (
                member_recording := recording_of(
                    rv, y if y.shape == shape else np.ones(shape), evaluate
                )
            ) is None:
                return None
            found.append(member_recording)
        kinds, widths, weights = np.vstack([recording.matrix() for recording in found]).T
        return Recording(kinds, widths, weights, any(recording.is_discrete for recording in found))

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
