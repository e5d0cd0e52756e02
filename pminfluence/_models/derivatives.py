"""A user's objective and its derivatives, at many points and along many directions in one call.

Second derivatives are products with a direction: k of them, never n.
"""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pminfluence._core.errors import NotDifferentiableError
from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE, gradient
from pminfluence._graphs.derived import Derive, Derived, Differentiable
from pminfluence._graphs.op_types import INCREMENTING, INDEXING
from pminfluence._models.likelihood import ModelLikelihood
from pminfluence._models.parameters import dot

_MANY_OPERATIONS = 50
"""A longer graph's derivatives take longer to build than to run."""


class _Calculus:
    """Each derivative of one form of the graph is built once, when it is first asked for."""

    def __init__(self, weights: Tensor, *graph: Tensor) -> None:
        *self.values, self.y, terms, rest = graph
        self.weights, self.along = weights, [value.type() for value in self.values]
        self.total = (weights * terms).sum() + rest

    @cached_property
    def first_derivatives(self) -> list[Tensor]:
        return gradient(self.total, self.values)

    @cached_property
    def _second(self) -> list[Tensor]:
        return gradient(dot(self.first_derivatives, self.along), [*self.values, self.weights])

    def outputs(self, kind: str) -> list[Tensor]:
        if kind == "gradient":
            return self.first_derivatives
        if kind == "hessian":
            return [*self.first_derivatives, *self._second[:-1]]
        if kind == "case_weight":
            return self._second[-1:]
        if kind == "response":
            return gradient(dot(self.first_derivatives, self.along), [self.y])
        return gradient(dot(self._second[:-1], self.along), [self.weights])


class ModelDerivatives(ModelLikelihood):
    @cached_property
    def _calculus(self) -> Callable[..., _Calculus]:
        return cache(partial(_Calculus, self._weights))

    def _derived(self, kind: str, many_y: bool = False) -> Derived | None:
        """None if PyTensor lacks a derivative that it needs."""

        def derive(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
            calculus = self._calculus(*inputs, *outputs)
            stacked = [*calculus.values, calculus.weights, *calculus.along * (kind != "gradient")]
            found = [calculus.total, *calculus.outputs(kind)]
            return ([*stacked, calculus.y], [], found) if many_y else (stacked, [calculus.y], found)

        return self._if_possible((kind, many_y, self.priors), lambda: self.differentiable, derive)

    def _if_possible(
        self, key: Hashable, graph: Callable[[], Differentiable], derive: Derive
    ) -> Derived | None:
        def build() -> Derived | None:
            with contextlib.suppress(*NO_DERIVATIVE):
                return Derived(graph(), derive, self.compile_kwargs)
            return None

        return self.built(key, build)

    @cached_property
    def _is_intricate(self) -> bool:
        with BUILD_LOCK:
            if (graph := self._likelihood.stable) is None:
                return True
        return sum(x.owner is not None for x in ancestors(graph[1][:1])) > _MANY_OPERATIONS

    @property
    def has_hessians(self) -> bool:
        return self._derived("hessian") is not None

    @cached_property
    def takes_many_responses(self) -> bool:
        """Not if they are an index, which only one at a time can be."""
        graph: Differentiable = self.differentiable
        with BUILD_LOCK:
            if graph.stable is None:
                return False
            inputs, outputs = graph.stable
        nodes = [x.owner for x in ancestors(outputs) if x.owner]
        indices = [
            x
            for node in nodes
            if isinstance(node.op, (*INDEXING, *INCREMENTING))
            for x in node.inputs[1:]
        ]
        return inputs[-1] not in set(
            ancestors([x for x in indices if "int" in getattr(x, "dtype", "")])
        )

    def _run_derived(
        self,
        program: Derived,
        wanted: Sequence[int],
        points: Array,
        y: Array,
        weights: Array,
        directions: Array | None = None,
    ) -> list[Array]:
        """`weights` have a first axis, of the points or of 1, and `y` may have the points'."""
        stacks = [*self.as_stacks(points[:, None]), weights[:, None]]
        stacks += [] if directions is None else self.as_stacks(directions[None])
        if y.ndim > self.observed.ndim:
            return self._run(program, wanted, [*stacks, y[:, None]])
        return self._run(program, wanted, stacks, y)

    def values_and_gradients(self, points: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        if (program := self._derived("gradient", y.ndim > self.observed.ndim)) is None:
            raise NotDifferentiableError(
                "PyTensor can't differentiate this model, so it has no mode or curvature.",
                "posterior_influence needs only its posterior.",
            )
        wanted = range(1 + len(self._values))
        values, *first_derivatives = self._run_derived(program, wanted, points, y, weights)
        return values[:, 0, 0], np.concatenate(first_derivatives, axis=2)[:, 0]

    def with_hessians(self, points: Array, y: Array, weights: Array) -> tuple[Array, ...] | None:
        if (program := self._derived("hessian", y.ndim > self.observed.ndim)) is None:
            return None
        count, axes = len(self._values), np.eye(points.shape[1])
        values, *found = self._run_derived(program, range(1 + 2 * count), points, y, weights, axes)
        first_derivatives = np.hstack([result[:, 0] for result in found[:count]])
        return values[:, 0, 0], first_derivatives, np.concatenate(found[count:], axis=2)

    def along(
        self, kind: str, point: Array, y: Array, weights: Array, directions: Array
    ) -> Array | None:
        """For each direction v: vᵀΔ for "case_weight" and "response", or else each case's
        second derivative. None if PyTensor can't, or would take long to build the last.
        """
        if (kind == "case_information" and self._is_intricate) or (
            program := self._derived(kind)
        ) is None:
            return None
        shape = y.shape if kind == "response" else self.case_shape
        if not len(directions):
            return np.zeros((0, *shape))
        (found,) = self._run_derived(program, [1], point[None], y, weights[None], directions)
        return found.reshape(len(directions), *shape)

    def sampler_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """The response, and the two parts of the density that a sampler sees."""
        return self._y, *self._terms(priors="sampler")
