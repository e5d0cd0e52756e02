"""The functions of a user's PyMC model that an objective needs, each built when first used.

Second derivatives are products with one direction at a time: k passes, never n.
"""

import contextlib
from functools import cached_property, lru_cache, partial
from typing import Any

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.basic import clone
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pminfluence._errors import InputError
from pminfluence._fitting.recording import Recording
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE, gradient
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.stacked import StackedProgram
from pminfluence._models import parts
from pminfluence._models.fields.probe import Probe, check_dense_size
from pminfluence._models.parameters import MANY_POINTS, ModelParameters, dot, frozen
from pminfluence._models.predictive import Predictive
from pminfluence._models.recording import recording_of
from pminfluence._models.response import (
    first_parameter,
    is_shape_of,
    mean_of,
    with_parameters,
    with_scale,
)
from pminfluence._models.steps import are_steps, lean_on_others, summands
from pminfluence._types import Array, Tensor
from pminfluence._wording import quoted

Target = tuple[str, str | None]
"""A scheme, and for the covariate scheme the name of a pm.Data."""


class ModelGraph(ModelParameters):
    """`priors` is "none", "natural" (without Jacobians) or "sampler" (with them)."""

    def __init__(
        self,
        model: Any,
        var_name: str | None,
        priors: str,
        reporting: parts.Reporting | None = None,
    ) -> None:
        self.priors = priors
        parts.check_whole_data(model)
        self.response = parts.choose_response(model, var_name)
        self.is_potential = self.response not in model.observed_RVs
        super().__init__(model, reporting)

        data = pt.zeros(()) if self.is_potential else model.rvs_to_values[self.response]
        (self.observed,) = map(np.asarray, compiled([], frozen([data]))())
        self._drawn, self.by_steps = self.response, False
        if (whole := parts.draw_with_gaps(self.response)) is not None and len(
            model.observed_RVs
        ) == 1:
            self._drawn, self.observed = (
                whole,
                _filled(self.observed, parts.whole_variable(model, self.response)[1]),
            )
        check_dense_size(self._drawn, self.observed.size)
        self._y = pt.tensor(dtype=self.observed.dtype, shape=self.observed.shape)
        self.case_shape = self.case_terms(self.start, self.observed).shape
        self._weights = pt.tensor(dtype="float64", shape=self.case_shape)
        self.probe: Probe | None = None
        """For cases that are one normal or Student-t draw."""
        if np.prod(self.case_shape) == 1 and self.observed.size > 1:
            self._take_apart()

    @property
    def probe_point(self) -> Array:
        """Off the start, at which a coefficient may be 0."""
        return self.start + 0.1 * np.random.default_rng(0).uniform(0.5, 1, len(self.start))

    def _take_apart(self) -> None:
        if self.observed.dtype.kind == "f" and not self._is_nonlinear_recursion():
            with BUILD_LOCK, contextlib.suppress(*NO_DERIVATIVE):
                self.probe = Probe.of(self._in_response(), self.probe_point, self.observed.ravel())
        if self.probe or self._drawn is not self.response or self.observed.ndim > 1:
            return
        self.by_steps, self._functions = True, {}
        if are_steps(partial(self.case_terms, self.probe_point), self.observed):
            self.case_shape = self.observed.shape
            self._weights = pt.tensor(dtype="float64", shape=self.case_shape)

    def _is_nonlinear_recursion(self) -> bool:
        """A scan's derivatives take long to compile, and values show that it is not normal."""
        with BUILD_LOCK:
            if not any(
                x.owner and type(x.owner.op).__name__ == "Scan"
                for x in ancestors(self._terms()[:1])
            ):
                return False
        line = [self.observed * size for size in (0.5, 1.0, 1.5, 2.0)]
        values = np.ravel(
            [self.case_terms(self.probe_point, y.astype(self._y.dtype)) for y in line]
        )
        return not abs(np.diff(values, 3)[0]) <= 1e-9 * np.abs(values).max()

    def _in_response(self) -> StackedProgram:
        """The likelihood, its gradient in the responses, and its Hessian times a direction."""
        point = pt.tensor(dtype="float64", shape=self.start.shape)
        y, along = (pt.tensor(dtype="float64", shape=(self.observed.size,)) for _ in range(2))
        given = self._as_pieces([point], [0] * len(self._values))
        given[self._y] = self._y.type.filter_variable(
            y.reshape(self.observed.shape).astype(self._y.dtype)
        )
        (total,) = graph_replace(frozen([self._terms()[0].sum()]), given, strict=False)
        slopes = gradient(total, [y])
        return StackedProgram(
            [point, y, along], [total, *slopes, *gradient(dot(slopes, [along]), [y])], 3
        )

    @cached_property
    def is_stepwise(self) -> bool:
        """Whether a case's term depends on other cases' responses."""
        if self.is_potential or self.case_shape != self.observed.shape:
            return False
        return self.by_steps or lean_on_others(
            partial(self.case_terms, self.probe_point), self.observed
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps((self.model, self.response.name, self.priors, self.reporting))

    def _terms(self, response: Tensor | None = None, priors: str = "") -> tuple[Tensor, Tensor]:
        """The cases' log-likelihoods, and the sum of everything else in the objective."""
        model, rv = self.model, self._drawn if response is None else response
        others = [other for other in model.observed_RVs if other is not self.response]
        others += self.rvs if (priors := priors or self.priors) != "none" else []
        own = [] if self.is_potential else [rv]
        values = model.rvs_to_values
        if self._drawn is not self.response:
            values = {
                key: value for key, value in values.items() if key.owner is not self.response.owner
            }
        terms = (
            transformed_conditional_logp(
                [*own, *others],
                rvs_to_values={**values, **dict.fromkeys(own, self._y)},
                rvs_to_transforms={**model.rvs_to_transforms, **dict.fromkeys(own)},
                jacobian=priors == "sampler",
            )
            if own or others
            else []
        )
        potentials = sorted(model.potentials, key=lambda potential: potential is not self.response)
        potentials = self._in_values(potentials) if potentials else []
        cases, *rest = [*potentials, *terms] if self.is_potential else [*terms, *potentials]
        cases = summands(cases) if self.by_steps else cases
        return cases, pt.add(0.0, 0.0, *(term.sum() for term in rest))

    def sampler_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """The response, and the two parts of the density that a sampler sees."""
        return self._y, *self._terms(priors="sampler")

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

    def _per_case(self, output: Tensor, target: Target, moving: Tensor) -> Tensor:
        (slope,) = gradient(output, [moving])
        # The scale scheme has one ω for all cases, which the weights then take apart.
        return gradient(slope, [self._weights])[0] if target[0] == "scale" else slope

    def _unmoved(self, target: Target) -> list[Array]:
        if target[0] == "covariate":
            return [self.model[target[1]].get_value().astype(float)]
        return [np.zeros(())] if target[0] == "scale" else []

    def case_terms(self, point: Array, y: Array) -> Array:
        function = self._function("cases", lambda: ([*self._values, self._y], self._terms()[:1]))
        if function is None:
            raise InputError(
                f"PyMC has no log-density for {quoted([self.response.name])}. Give it one."
            )
        return np.asarray(function(*self._split(point), y)[0])

    def stacked_terms(self, points: Array, y: Array) -> Array:
        if len(points) < MANY_POINTS and ("stacked", "cases") not in self._functions:
            return np.reshape([self.case_terms(point, y) for point in points], (len(points), -1))
        return self.on_stack("cases", lambda: ([self._y], [self._terms()[0]]), [0], points, y)[0]

    def value_and_gradient(self, point: Array, y: Array, weights: Array) -> tuple[float, Array]:
        def build() -> tuple[Any, Any]:
            total = self._total()[0]
            return [*self._values, self._y, self._weights], [total, *gradient(total, self._values)]

        if (function := self._function("gradient", build)) is None:
            raise InputError(
                "PyTensor can't differentiate this model, so it has no mode or curvature. "
                "posterior_influence needs only its posterior."
            )
        value, *slopes = function(*self._split(point), y, weights)
        return float(value), self.flatten(slopes)

    def slopes(self, target: Target, point: Array, y: Array, weights: Array) -> Array:
        def build() -> tuple[Any, Any]:
            total, moving, extra = self._total(target)
            return [*self._values, self._y, self._weights, *extra], [
                self._per_case(total, target, moving)
            ]

        if (function := self._function(("slopes", target), build)) is None:
            raise InputError(f"PyTensor can't differentiate this model for the {target[0]} scheme.")
        return function(*self._split(point), y, weights, *self._unmoved(target))[0]

    def second(
        self, target: Target | None, point: Array, y: Array, weights: Array, directions: Array
    ) -> Any:
        """For each direction v: Hessian times v, or vᵀΔ for a target. None if PyTensor can't."""

        def build() -> tuple[Any, Any]:
            total, moving, extra = self._total(target or ("case_weight", None))
            along = [value.type() for value in self._values]
            rate = dot(gradient(total, self._values), along)
            outputs = (
                [self._per_case(rate, target, moving)] if target else gradient(rate, self._values)
            )
            return [*self._values, self._y, self._weights, *extra, *along], outputs

        if (function := self._function(("second", target), build)) is None:
            return None
        known = [*self._split(point), y, weights, *(self._unmoved(target) if target else [])]
        results = (function(*known, *self._split(direction)) for direction in directions)
        return (result[0] if target else self.flatten(result) for result in results)

    def bends(self, point: Array, y: Array, directions: Array) -> Any:
        """Each case's second derivative along each direction. None if PyTensor can't."""

        def build() -> tuple[Any, Any]:
            rate = (self._weights * self._terms()[0]).sum()
            along = [value.type() for value in self._values]
            for _ in range(2):
                rate = dot(gradient(rate, self._values), along)
            inputs = [*self._values, self._y, self._weights, *along]
            return inputs, gradient(rate, [self._weights])

        if (function := self._function("bends", build)) is None:
            return None
        known = [*self._split(point), y, np.ones(self.case_shape)]
        return (function(*known, *self._split(direction))[0] for direction in directions)

    @cached_property
    def n_operations(self) -> int:
        with BUILD_LOCK:
            return sum(variable.owner is not None for variable in ancestors(self._terms()))

    @cached_property
    def is_slant(self) -> Array:
        """Marks the coordinates on whose two sides a skewed response may have a mode each."""
        own = [not self.is_potential and is_shape_of(self.response, rv) for rv in self.rvs]
        return (self.flatten(list(map(np.full, self._shapes, own))) > 0) & ~self.is_bounded

    @cached_property
    def knows_mean(self) -> bool:
        return not self.is_potential and mean_of(self.response) is not None

    def has_location(self, point: Array) -> bool:
        """Whether moving the first parameter is the same as moving the response."""
        if self.is_potential or self.observed.dtype.kind != "f":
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
        # PyMC's formulas read shapes off random variables, which must not be left in the graph.
        (mean,) = self._in_values([mean])
        with pytensor.config.change_flags(cxx=""):
            mean = rewrite_graph(
                clone([], [mean], copy_inputs=False)[1][0], include=("ShapeOpt", "canonicalize")
            )
        return [mean + np.zeros(self.observed.shape)]

    def mean(self, point: Array) -> Array:
        return self._function("mean", lambda: (self._values, self._mean_tensors()))(
            *self._split(point)
        )[0]

    def mean_moves(self, point: Array, directions: Array) -> Any:
        return (
            moves[0] for moves in self._pushforward("mean", self._mean_tensors, point, directions)
        )

    def recording(self) -> Recording | None:
        if self.is_potential:
            return None
        if self.observed.shape != self.case_shape:
            plain = np.zeros(self.observed.size if self.probe else int(np.prod(self.case_shape)))
            return Recording(plain, plain, plain + 1, self.observed.dtype.kind != "f")

        def evaluate(tensors: list[Tensor]) -> list[Array]:
            function = self._function(
                tuple(tensors), lambda: (self._values, self._in_values(tensors))
            )
            return function(*self._split(self.start))

        return recording_of(self.response, self.observed, evaluate)

    @cached_property
    def predictive(self) -> Predictive:
        return Predictive(self.model, self.response, self._values, self.observed)

    def draw(self, point: Array, rng: np.random.Generator) -> Array:
        """New responses from the model's own predictive distribution at the point."""
        draw = self.predictive.draw(self._split(point), rng)
        return np.broadcast_to(draw, self.observed.shape).astype(self.observed.dtype)


def _filled(values: Array, is_observed: Any) -> Array:
    """What stands in a gap is integrated out, and only needs to be near."""
    places = np.arange(is_observed.size)
    return np.interp(places, places[is_observed.ravel()], values).reshape(is_observed.shape)


@lru_cache(maxsize=2)
def _load(pickled: bytes) -> ModelGraph:
    """A worker that gets several batches builds the functions once."""
    return ModelGraph(*cloudpickle.loads(pickled))
