"""A regression's row kernels, with each row's location shifted at many nodes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from pminfluence._core.arrays import Array, group_sums, membership
from pminfluence._data.censoring import Kind, Response
from pminfluence._fitting.objective import Perturbation
from pminfluence._graphs.program import Program
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.rows import Block, Expectations, Likelihood, Row, kernel

# A costly kernel at very many residuals, from polynomials through a few of them. All the nodes of
# all the rows ask for one smooth function of the residual. Where a polynomial's last coefficient
# shows that it misses, the kernel itself is run.

WORTH = 150
"""The cost of a kernel from which this pays."""
_FEWEST = 600
"""Residuals for each set of the other arguments."""
_DEGREE = 9
"""With `_PANELS`, what meets the tolerance for the costly laws."""
_PANELS = 4
"""For each unit of asinh(z), so that they are narrow where the density curves most."""
_STRETCH = 4.0
"""There are so many panels in a unit of asinh(stretch · z)."""
_TOLERANCE = 1e-8
"""That of the integrals which the values go into."""
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


def interpolated(program: Program, excess: Array, log_scale: Array, *others: Any) -> Any:
    """`excess` is B × Q × n. The other arguments don't vary with the node."""
    count, n_nodes, n_rows = excess.shape
    if n_nodes * n_rows < _FEWEST:
        return program(excess, log_scale, *others)
    arguments = np.array(
        [np.broadcast_to(values, (count, 1, n_rows)).ravel() for values in (log_scale, *others)]
    )
    sets, of_row = _distinct(arguments)
    arcs = _PANELS * np.arcsinh(_STRETCH * excess * np.exp(-log_scale))
    if excess.size < _FEWEST * sets.shape[1] or not np.isfinite(arcs).all():
        return program(excess, log_scale, *others)
    panels = np.floor(arcs).astype(int)
    within, first, span = 2 * (arcs - panels) - 1, panels.min(), np.ptp(panels) + 1
    keys = of_row.reshape(count, 1, n_rows) * span + (panels - first)
    is_used = np.bincount(keys.ravel()) > 0
    places, (point_of_panel, panel) = (
        (np.cumsum(is_used) - 1)[keys],
        np.divmod(np.flatnonzero(is_used), span),
    )

    z = np.sinh((first + panel + (_NODES[:, None] + 1) / 2) / _PANELS) / _STRETCH
    values = np.array(
        np.broadcast_arrays(
            z, *program(z * np.exp(sets[0, point_of_panel]), *sets[:, point_of_panel])
        )[1:]
    )
    with np.errstate(invalid="ignore"):
        powers = _TO_POWERS @ values
        errors = np.abs(powers[:, -1]) / 2 ** (_DEGREE - 1)
        is_good = (errors <= _TOLERANCE * (1 + np.abs(values).max(axis=1))).all(axis=0)
        outputs = np.empty((len(values), *excess.shape))
        for output, coefficients in zip(outputs, powers):
            output[...] = coefficients[-1].take(places)
            for coefficient in coefficients[-2::-1]:
                output *= within
                output += coefficient.take(places)
    if not is_good.all():
        missed = ~is_good[places]
        for output, exact in zip(
            outputs, program(excess[missed], *sets[:, point_of_panel[places[missed]]])
        ):
            output[missed] = exact
    return outputs


def _distinct(columns: Array) -> tuple[Array, Array]:
    order = np.lexsort(columns)
    is_new = np.append(True, np.diff(columns[:, order], axis=1).any(axis=0))
    places = np.empty(len(order), int)
    places[order] = np.cumsum(is_new) - 1
    return columns[:, order[is_new]], places


# A regression's row kernels, with each row's location shifted at many nodes.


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
