"""A user's model as a function of its parameters and its latent effects, on stacks of both."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.replace import graph_replace

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import (
    A_RULE_OF_THUMB,
    NotIntegrableError,
    UnsupportedError,
    running_model,
)
from pminfluence._core.wording import first_line, quoted
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE, gradient, kept
from pminfluence._graphs.stacked import Derive, Derived, Differentiable, Runs, StackedProgram
from pminfluence._latent.blocks import Blocks
from pminfluence._latent.integrals import Integral
from pminfluence._latent.modes import weighted
from pminfluence._latent.objective import IntegratedObjective
from pminfluence._models.graph import ModelGraph, Target
from pminfluence._models.parameters import FEW_EFFECTS, dot, frozen

TERMS, BY_POINT, BY_EFFECTS, BENDS = range(4)


class LatentGraph(ModelGraph):
    def __init__(self, graph: ModelGraph, latent: Sequence[str]) -> None:
        """It shares all that `graph` builds."""
        vars(self).update(vars(graph))
        self.latent = tuple(latent)
        flags = [rv.name in latent for rv in self.rvs]
        self.is_effect = np.repeat(flags, np.diff(self._ends, prepend=0))
        """Marks coordinates; and the next, natural values."""
        self.names_effect = np.repeat(flags, [int(np.prod(s)) for s in self.variables.values()])
        self._point = pt.tensor(dtype="float64", shape=(int(np.sum(~self.is_effect)),))
        self._effects = pt.tensor(dtype="float64", shape=(int(self.is_effect.sum()),))
        self.largest_matrix = 0
        """The elements of one that the parameters make, such as a process's covariance."""
        self.n_rows = int(np.prod(self.case_shape))

    def __reduce__(self) -> tuple[Any, ...]:
        return _load, (self._pickled, self.latent)

    def places(self) -> dict[str, Array]:
        """Each latent variable's positions among the effects, in its own shape."""
        by_variable, start = {}, 0
        for rv, shape in zip(self.rvs, self._shapes):
            if rv.name in self.latent:
                by_variable[rv.name] = start + np.arange(int(np.prod(shape))).reshape(shape)
                start += by_variable[rv.name].size
        return by_variable

    def whole(self, point: Array, effects: Array | None = None) -> Array:
        whole = self.start.copy()
        whole[~self.is_effect] = point
        if effects is not None:
            whole[self.is_effect] = effects
        return whole

    def wholes(self, points: Array, effects: Array) -> Array:
        """At each of each point's nodes."""
        whole = np.empty((max(len(points), len(effects)), effects.shape[1], len(self.start)))
        whole[..., ~self.is_effect], whole[..., self.is_effect] = points[:, None], effects
        return whole

    def _on_vectors(self, outputs: Sequence[Tensor], values: Sequence[Tensor]) -> list[Tensor]:
        """`values` are the free variables' in those outputs."""
        chosen = [int(rv.name in self.latent) for rv in self.rvs]
        pieces = self._as_pieces((self._point, self._effects), chosen).values()
        return graph_replace(list(outputs), dict(zip(values, pieces)), strict=False)

    def _program(self, key: Hashable, build: Callable[[], Runs]) -> Runs:
        return self.built((self._effects, key), _needing_derivatives()(build))

    def _derived_from_terms(self, key: str, derive: Derive) -> Runs:
        return self._program(key, lambda: Derived(self._all_terms[0], derive, self.compile_kwargs))

    @cached_property
    def _all_terms(self) -> tuple[Differentiable, Array, Array]:
        """As one vector; and of those after the rows, which are effects' laws, and which priors."""
        graph, count = self._likelihood.beside(self._priors(True)), len(self.rvs)
        n_likelihoods = len(self._likelihood.given[1])
        laws = [n_likelihoods + j for j, rv in enumerate(self.rvs) if rv.name in self.latent]
        chosen, priors = [*range(n_likelihoods), *laws], []
        with running_model(self.title):
            at_start = self.as_stacks(self.start[None, None])
            sizes = [x.size for x in graph.program(count)(chosen, *at_start, self.observed)]
        if self.priors != "none":
            first, graph = len(graph.given[1]), graph.beside(self._priors(False))
            priors = [first + j for j, rv in enumerate(self.rvs) if rv.name not in self.latent]

        def joined(inputs: list[Tensor], terms: list[Tensor]) -> Any:
            flat = [pt.specify_shape(terms[j].ravel(), size) for j, size in zip(chosen, sizes)]
            whole = pt.concatenate([*flat, *(terms[j].sum()[None] for j in priors)])
            return [self._point, self._effects, inputs[-1]], self._on_vectors([whole], inputs[:-1])

        is_law = np.repeat(np.isin(chosen, laws), sizes)[self.n_rows :]
        is_prior = np.arange(len(is_law) + len(priors)) >= len(is_law)
        return graph.mapped(joined), np.pad(is_law, (0, len(priors))), is_prior

    @property
    def kinds_of_terms(self) -> tuple[Array, Array]:
        with BUILD_LOCK, running_model(self.title):
            return self._all_terms[1:]

    def _joint(self, inputs: list[Tensor], outputs: list[Tensor], many_y: bool = False) -> Any:
        (point, effects, y), (terms,) = inputs, outputs

        def build() -> tuple[list[Tensor], list[Tensor]]:
            on_terms, along = pt.tensor(dtype="float64", shape=terms.type.shape), effects.type()
            gradients = gradient(dot([on_terms], [terms]), [point, effects])
            second_derivatives = gradient(dot(gradients[1:], [along]), [effects])
            return [point, effects, on_terms, along], [
                terms,
                *gradients,
                *second_derivatives,
            ]

        stacked, tensors = kept(self._functions, ("joint", terms), build)
        return ([*stacked, y], [], tensors) if many_y else (stacked, [y], tensors)

    def joint(
        self,
        wanted: Sequence[int],
        points: Array,
        effects: Array,
        y: Array,
        weights: Array | None = None,
        directions: Array | None = None,
    ) -> list[Array]:
        stacks = points[:, None], effects, weights, directions
        if weights is None:
            stacks = *stacks[:2], np.ones((1, 1, self.n_rows + len(self.kinds_of_terms[0]))), None
        if directions is None:
            stacks = *stacks[:3], effects[:1, :1]
        if y.ndim > self.observed.ndim:
            program = self._derived_from_terms("many", partial(self._joint, many_y=True))
            return self._run(program, wanted, [*stacks, y[:, None]])
        program = self._derived_from_terms("joint", self._joint)
        if BY_POINT not in wanted or not self.largest_matrix:
            return self._run(program, wanted, stacks, y)
        outputs = self._run(program, [output for output in wanted if output != BY_POINT], stacks, y)
        outputs.insert(wanted.index(BY_POINT), self._by_parameters(points, effects, stacks[2], y))
        return outputs

    def find_matrices(self, point: Array, effects: Array) -> None:
        """A gradient at each node would go back through a process's Cholesky factor. Going forward
        from each parameter, the nodes share that work.
        """
        if not self.largest_matrix:
            ones = np.ones((1, 1, self.n_rows + len(self.kinds_of_terms[0])))
            given = point[None, None], effects[None, None], ones, None, self.observed
            program = self._derived_from_terms("joint", self._joint)
            with running_model(self.title):
                largest = program.widths([BY_POINT], *given)[1]
            if largest > 10 * (self.n_rows + len(effects)):
                self.largest_matrix = largest

    def _by_parameters(self, points: Array, effects: Array, weights: Any, y: Array) -> Array:
        program, ones = self._derived_from_terms("forward", _forward), np.ones(weights.shape[-1])
        stacks = ((points[:, None], effects, axis[None, None]) for axis in np.eye(points.shape[1]))
        moves = (self._run(program, [1], stack, y, ones)[0] for stack in stacks)
        return np.stack([weighted(move, weights).sum(axis=-1) for move in moves], axis=-1)

    def stacked_omega_gradient(
        self, target: Target, points: Array, effects: Array, y: Array
    ) -> Array:
        def build() -> Runs:
            total, moving, extra = self._total(target)
            slopes = self._on_vectors(frozen([self._per_case(total, target, moving)]), self._values)
            inputs = [self._point, self._effects, self._y, self._weights, *extra]
            return StackedProgram(inputs, slopes, 2)

        plain = y, np.ones(self.case_shape), *self._unmoved(target)
        outputs = self._run(self._program(target, build), [0], (points[:, None], effects), *plain)[
            0
        ]
        shape = plain[2].shape if target[0] == "covariate" else self.case_shape
        return outputs.reshape(*outputs.shape[:2], *shape)

    def _stacked(
        self, key: str, tensors: Callable[[], list[Tensor]], points: Array, effects: Array
    ) -> Array:
        whole = self.wholes(points, effects)
        flat = self.values_of(key, tensors, whole.reshape(-1, whole.shape[-1]))
        return np.hstack(flat).reshape(*whole.shape[:2], -1)

    def stacked_means(self, points: Array, effects: Array) -> Array:
        return self._stacked("mean", self._mean_tensors, points, effects)

    def stacked_natural(self, points: Array, effects: Array) -> Array:
        return self._stacked("natural", self._natural_tensors, points, effects)

    @cached_property
    def _effects_sampler(self) -> tuple[Any, list[Any]]:
        model, drawn = self.model, []
        given = {
            rv: value for rv, value in model.rvs_to_values.items() if rv.name not in self.latent
        }
        for rv in self.rvs:
            if rv.name in self.latent:
                transform = model.rvs_to_transforms.get(rv)
                drawn.append(transform.forward(rv, *rv.owner.inputs) if transform else rv)
        transforms = {rv: model.rvs_to_transforms.get(rv) for rv in given}
        drawn = replace_rvs_by_values(drawn, rvs_to_values=given, rvs_to_transforms=transforms)
        function = pm.compile(self._values, drawn, mode="FAST_COMPILE", on_unused_input="ignore")
        return function, find_rng_nodes(drawn)

    def draw_effects(self, point: Array, rng: np.random.Generator) -> Array:
        flags = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
        with BUILD_LOCK, flags, running_model(self.title):
            function, generators = self._effects_sampler
            reseed_rngs(generators, int(rng.integers(2**63)))
            try:
                return self.flatten(function(*self._split(self.whole(point))))
            except NotImplementedError:
                raise UnsupportedError(
                    f"The model can't draw new values of {quoted(self.latent)}. Give them a "
                    f"distribution that PyMC can draw from, or use {A_RULE_OF_THUMB}."
                ) from None


@contextmanager
def _needing_derivatives() -> Iterator[None]:
    try:
        yield
    except NO_DERIVATIVE as error:
        raise NotIntegrableError(
            f"PyTensor lacks a derivative that integrating needs ({first_line(error)})."
        ) from None


def _forward(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    (point, effects, y), (terms,) = inputs, outputs
    on_terms, along = pt.tensor(dtype="float64", shape=terms.type.shape), point.type()
    rate = dot(gradient(dot([on_terms], [terms]), [point]), [along])
    return [point, effects, along], [y, on_terms], [terms, *gradient(rate, [on_terms])]


@lru_cache(maxsize=2)
def _load(pickled: bytes, latent: tuple[str, ...]) -> LatentGraph:
    return LatentGraph(ModelGraph(*cloudpickle.loads(pickled)), latent)


# The integrated effects' conditional means and errors, on their own scale.


def _variables(graph: LatentGraph) -> list[tuple[Array, tuple[int, ...]]]:
    """Each latent variable's places, and its own shape, which a constraint makes larger."""
    shapes = [s for rv, s in zip(graph.rvs, graph.variables.values()) if rv.name in graph.latent]
    return list(zip(graph.places().values(), shapes))


def shared_effects(graph: LatentGraph, pattern: Any) -> Array:
    """Marks a few effects that most rows share, such as shrunken coefficients."""
    reach = pattern[: graph.n_rows].sum(axis=0) / graph.n_rows
    marks = [
        np.full(
            np.prod(shape),
            variable.shape == shape
            and variable.size <= FEW_EFFECTS
            and reach[variable].max() > 0.5,
        )
        for variable, shape in _variables(graph)
    ]
    return np.concatenate(marks)


@dataclass(frozen=True, eq=False)
class EffectsReader:
    graph: LatentGraph
    of_value: Array
    """Each value's block."""

    @classmethod
    def of(cls, graph: LatentGraph, blocks: Blocks) -> "EffectsReader":
        places = [
            variable.ravel()
            if variable.shape == shape
            else np.full(np.prod(shape), variable.flat[0])
            for variable, shape in _variables(graph)
        ]
        return cls(graph, blocks.of_effect[np.concatenate(places)])

    def _natural(self, points: Array, effects: Array) -> Array:
        return self.graph.stacked_natural(points, effects)[..., self.graph.names_effect]

    def table(self, objective: IntegratedObjective, point: Array) -> pd.DataFrame:
        def read(integral: Integral) -> Array:
            values = self._natural(integral.points, integral.effects)
            variances = integral.covariance(values, values, self.of_value)
            return np.vstack([integral.mean(self._natural, self.of_value), np.sqrt(variances)])

        names = [
            name for name, is_effect in zip(self.graph.names, self.graph.names_effect) if is_effect
        ]
        moments = objective.for_effects.each(read, point[None]).T
        return pd.DataFrame(moments, pd.Index(names, name="param"), ["estimate", "se"])

    def moves(self, chosen: Array, fitted: pd.DataFrame, integral: Integral) -> Array:
        means = integral.mean(self._natural, self.of_value)[:, chosen]
        return (means - fitted["estimate"].to_numpy()) / fitted["se"].to_numpy()
