"""A regression's row kernels, with each row's location shifted at many nodes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pminfluence._core.arrays import group_sums, membership
from pminfluence._core.types import Array
from pminfluence._data.censoring import Kind, Response
from pminfluence._fitting.objective import Perturbation
from pminfluence._regression.blocks import Block
from pminfluence._regression.kernels import Expectations, Likelihood, Row, kernel
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.mixed.interpolation import WORTH, interpolated


class ShiftedRows(RegressionObjective):
    """Points may have further coordinates after its own. Shifts are B × Q × n, in basis units."""

    @cached_property
    def blocks(self) -> list[Block]:
        return [self._block(slice(0, self.n_cases))]

    @property
    def may_be_censored(self) -> bool:
        """A limit that no case has reached may still censor a simulated response."""
        is_limited = any(np.isfinite(side).any() for side in self.response.limits or ())
        return bool(self.response.is_censored or is_limited)

    @property
    def second_derivative_places(self) -> Array:
        """Where the second derivatives in the location stand among a kernel's outputs."""
        return self._places[0]

    def _kernel(self, row: Row, order: int) -> Callable[..., Any]:
        program = kernel(self.form, row, order)
        if program.cost < WORTH:
            return program

        def run(excess: Array, *others: Any) -> Any:
            if excess.ndim < 3:
                return program(excess, *others)
            if row != Likelihood(Kind.NONE):
                return interpolated(program, excess, *others)
            # A precision gives each row its own unit, which only lowers the term.
            term, *derivatives = interpolated(program, excess, *others[:-1], 0.0)
            return [term - others[-1], *derivatives]

        return run

    def at(self, points: Array, shifts: Array, order: int, residuals: Array | None = None) -> Array:
        """`residuals` (B × n) are those of other responses, none of them censored."""
        block = self.blocks[0]
        if residuals is not None:
            block = Block(block.rows, residuals, block.parts)
        return self._evaluate(points, block, order, shifts)

    def chained(self, by_variable: Array) -> Array:
        """From rows' derivatives in a kernel's variables (v × … × n), their sum's gradient."""
        coordinates, (location, scale, *shapes) = self.coordinates, by_variable
        if self.groups is None:
            scales = scale.sum(axis=-1, keepdims=True)
        else:
            scales = group_sums(membership(self.groups, coordinates.n_scales), scale)
        shapes = [shape.sum(axis=-1, keepdims=True) for shape in shapes]
        parts = location @ coordinates.basis.columns.T, scales, *shapes
        return np.concatenate(parts, axis=-1)[..., : self.size]

    def information(self, outputs: Array) -> Array:
        """From a kernel's weighted outputs (outputs × B × n)."""
        terms = [(slice(None), slice(None), outputs)]
        return self._sum(terms, outputs.shape[1]).information

    def direction(self, points: Array, perturbation: Perturbation, rows: Any) -> dict[int, Any]:
        moves = self._direction(points, perturbation, self._response_step(perturbation), rows)
        return {v: move[:, None] if np.ndim(move) == 2 else move for v, move in moves.items()}

    def log_tail(self, points: Array, shifts: Array, side: Kind, ends: Any) -> Array:
        """Of each response, raised by `ends`."""
        residuals = self.residuals(slice(None)) + ends / self.coordinates.basis.unit
        block = Block(slice(None), residuals, [(Likelihood(side), None, (0.0, 0.0))])
        return self._evaluate(points, block, 0, shifts)[0]

    def em_weights(self, points: Array, shifts: Array) -> Array:
        block = self.blocks[0]
        kinds = zip(self.response.counts, block.parts)
        parts: Any = [(Expectations(kind), index, data) for kind, (_, index, data) in kinds]
        return self._evaluate(points, Block(block.rows, block.residuals, parts), 0, shifts)[1]

    def error_centres(self, point: Array) -> Array:
        """The median error of each scale, roughly, in basis units."""
        z, densities, spacing = self.error_densities(point)
        masses = np.cumsum(densities * spacing, axis=1)
        middle = z[np.argmax(masses >= masses[:, -1:] / 2, axis=1)]
        return middle * self.scales(point) / self.coordinates.basis.unit

    def location_information(self, point: Array) -> Array:
        return self._location_information(point)

    def draw_shifted(self, point: Array, shifts: Array, rng: np.random.Generator) -> Response:
        scale, *shapes = self.law_parameters(point)
        locations = self.locations(point) + self.coordinates.basis.unit * shifts
        return self.response.censor(locations + scale * self._draw_errors(rng, shapes), rng)
