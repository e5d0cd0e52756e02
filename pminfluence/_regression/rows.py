"""Sums of a row function over a design: the chain rule that all regression objectives share."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt

from pminfluence._core.arrays import (
    BLOCK_ROWS,
    Array,
    Tensor,
    blocks,
    blocks_for_cores,
    group_sums,
    membership,
    on_cores,
    weighted_gram,
)
from pminfluence._data.censoring import Kind, Response
from pminfluence._fitting.objective import (
    Batched,
    Derivatives,
    Perturbable,
    Perturbation,
    Result,
    Use,
)
from pminfluence._graphs.calculus import BUILD_LOCK, scalars, taylor_terms
from pminfluence._graphs.program import Program
from pminfluence._regression.coordinates import Coordinates
from pminfluence._regression.priors import LogPrior
from pminfluence.distributions._censored import case_loglik
from pminfluence.distributions._latent import latent_moments, slant_of
from pminfluence.distributions._law import Law
from pminfluence.families._family import Form

# One row's term and its derivatives, from PyTensor. Built once a family, whatever the data. A
# kernel's variables are the row's location, its log scale and the unconstrained shapes, all in the
# basis's units. The objective carries their derivatives through the design with BLAS.


@dataclass(frozen=True)
class Row:
    """A function of one row's residual, of the law's scale and shapes, and of `n_data` numbers."""

    n_data: ClassVar[int] = 0

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True)
class Likelihood(Row):
    kind: Kind
    n_data = 2

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        width, log_unit = data
        loglik = case_loglik(law, self.kind, residual, width, sigma, shapes)
        return loglik - log_unit if self.kind == Kind.NONE else loglik


@dataclass(frozen=True)
class Mean(Row):
    """The mean less the response."""

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        return sigma * law.mean(*shapes) - residual


@dataclass(frozen=True)
class Square(Row):
    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        return (residual / sigma) ** 2


@dataclass(frozen=True)
class LawParameters(Row):
    """The law's own scale and shapes, which in Sahu's form are not the family's."""

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        return [sigma, *shapes]


@dataclass(frozen=True)
class Expectations(Row):
    """What the Q-function needs of a row: the mean residual under the weight U, and its data."""

    kind: Kind
    n_data = 2

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        z, width = residual / sigma, data[0] / sigma
        u, uz, uzz, ut, utz, utt = latent_moments(law, self.kind, z, width, shapes)
        known = self.kind == Kind.NONE
        spread_yy = 0.0 if known else sigma**2 * (uzz - uz**2 / u)
        spread_yt = 0.0 if known else sigma * (utz - uz * ut / u)
        expected = residual if known else sigma * uz / u
        return [expected, u, ut / u, spread_yy, spread_yt, utt - ut**2 / u]


@dataclass(frozen=True)
class CompleteData(Row):
    """Qᵢ = −½ log Γ − E[U(Y − μ − ΔT)²] / 2Γ, with Δ = σα / √(1 + α²) and Γ = σ² / (1 + α²)."""

    n_data = 5

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        u, t, spread_yy, spread_yt, spread_tt = data
        alpha = slant_of(law, shapes)
        root = sigma / pt.sqrt(1 + alpha**2)
        square = u * (residual / root - alpha * t) ** 2 + spread_yy / root**2
        return -pt.log(root) - (square - 2 * alpha * spread_yt / root + alpha**2 * spread_tt) / 2


def varying_shapes(form: Form) -> tuple[bool, ...]:
    """A fixed shape in the response's units counts too, because it moves with the scale."""
    return tuple(free or shape.in_response_units for shape, free in zip(form.shapes, form.free))


def n_variables(form: Form) -> int:
    return 2 + sum(varying_shapes(form))


@cache
def kernel(form: Form, row: Row, order: int) -> Program:
    """Takes the location less the response, the log scale, the shapes and the row's data."""
    with BUILD_LOCK:
        excess, log_sigma = scalars(2)
        arguments, data = scalars(len(form.shapes)), scalars(row.n_data)
        declared = list(zip(form.shapes, form.free, arguments))
        natural = [shape.domain.constrain(x) if free else x for shape, free, x in declared]
        sigma, shapes = form.standardize(pt.exp(log_sigma), natural)
        outputs = row.expression(form.law, -excess, sigma, shapes, *data)
        if not isinstance(outputs, list):
            varying = [x for x, varies in zip(arguments, varying_shapes(form)) if varies]
            outputs = taylor_terms(outputs, [excess, log_sigma, *varying], order)
        return Program([excess, log_sigma, *arguments, *data], outputs, per_row=[excess, *data])


# Runs of rows, divided by the row function that each needs.

Part = tuple[Row, Array | None, Sequence[Any]]
"""A row function, the rows of a block that it serves (None for all), and its data."""
_PADDING = -1
"""Marks the places that only fill a stack up."""


@dataclass(frozen=True, eq=False)
class Block:
    rows: slice
    residuals: Array
    parts: list[Part]


def side_by_side(simulated: Sequence[Block]) -> Block:
    """The same rows in many data sets, as one block with a leading axis for those.

    They censor different cases, so a part's rows are padded to one length. That keeps a kernel's
    work on the shapes to once for each data set.
    """
    residuals = np.stack([block.residuals for block in simulated])
    shares: dict[Row, dict[int, Part]] = {}
    for i, block in enumerate(simulated):
        for part in block.parts:
            shares.setdefault(part[0], {})[i] = part
    parts = [_padded(row, share, *residuals.shape) for row, share in shares.items()]
    return Block(simulated[0].rows, residuals, parts)


def _padded(row: Row, shares: dict[int, Part], n_sets: int, n_rows: int) -> Part:
    every = np.arange(n_rows)
    indices = {i: every if index is None else index for i, (_, index, _) in shares.items()}
    counts = np.zeros(n_sets, dtype=int)
    counts[list(indices)] = [len(index) for index in indices.values()]
    is_real = np.arange(counts.max()) < counts[:, None]

    def joined(pieces: Sequence[Any], filler: Any) -> Array:
        whole = np.full(is_real.shape, filler)
        whole[is_real] = np.concatenate(pieces)
        return whole

    data = [
        joined(pieces, pieces[0][0]) if np.ndim(pieces[0]) else pieces[0]
        for pieces in zip(*(parts for _, _, parts in shares.values()))
    ]
    return row, None if counts.min() == n_rows else joined([*indices.values()], _PADDING), data


def take(values: Array, index: Array | None) -> Array:
    """Along the last axis."""
    if index is None:
        return values
    if index.ndim == 1:
        return values.take(index, axis=-1)
    return np.take_along_axis(values, index, axis=-1)


def put(outputs: Array, index: Array | None, results: Sequence[Any]) -> None:
    """Writes a part's results into their rows of a block's outputs."""
    if index is None:
        for output, result in zip(outputs, results):
            output[...] = result
    elif index.ndim > 1:
        is_real = index != _PADDING
        places = (index + outputs.shape[-1] * np.arange(len(index))[:, None])[is_real]
        for output, result in zip(outputs, results):
            output.reshape(-1)[places] = np.broadcast_to(result, index.shape)[is_real]
    elif outputs.shape[1:-1] == (1,):
        for output, result in zip(outputs, results):
            # NumPy scatters faster between flat arrays.
            output[0][index] = np.ravel(result)
    else:
        for output, result in zip(outputs, results):
            output[..., index] = result


# Sums of a row function over a design: the chain rule that all regression objectives share.

Term = tuple[slice, slice, Array]
"""Some points, some rows, and a kernel's weighted outputs for them."""
_MOST_SIDE_BY_SIDE = 25
"""So that the usual 199 simulations still make eight tasks for an executor."""


@cache
def _hessian_places(size: int) -> Array:
    """Where each second derivative stands among a kernel's outputs."""
    places = np.zeros((size, size), dtype=int)
    upper = np.triu_indices(size)
    places[upper] = places.T[upper] = 1 + size + np.arange(len(upper[0]))
    return places


class RowSum(Batched):
    def __init__(
        self,
        names: Sequence[str],
        coordinates: Coordinates,
        response: Response,
        weights: Array,
        groups: Array | None,
        prior: LogPrior | None = None,
    ) -> None:
        lower, upper = coordinates.bounds()
        super().__init__(names, weights, np.arange(len(lower)) < coordinates.n_axes)
        self.coordinates = coordinates
        self.response = response
        self.groups = groups
        self.prior = prior
        self.form = coordinates.declaration.form
        self.lower, self.upper = lower, upper
        self.max_step = np.where(self.is_linear, 5.0, 1.5)
        self._n_variables = n_variables(self.form)
        self._places = _hessian_places(self._n_variables)

    @abstractmethod
    def _block(self, rows: slice) -> Block: ...

    @cached_property
    def blocks(self) -> list[Block]:
        return list(self._each(self._block, blocks_for_cores(self.n_cases)))

    def _each(self, function: Callable[[Any], Any], pieces: Iterable[Any]) -> Iterator[Any]:
        return on_cores(function, pieces, self.n_cases, self.size)

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("blocks", None)
        other.__dict__.update(changes)
        return other

    def residuals(self, rows: slice) -> Array:
        basis = self.coordinates.basis
        return (self.response.values[rows] - basis.anchor[rows]) / basis.unit

    def natural(self, points: Array) -> Array:
        return self.coordinates.natural(points)

    def points(self, natural: Array) -> Array:
        return self.coordinates.points(natural)

    def jacobian(self, point: Array) -> Array:
        return self.coordinates.jacobian(point)

    def tangent(self, point: Array, others: Array) -> Array:
        return self.coordinates.tangent(point, others)

    def _evaluate(
        self, points: Array, block: Block, order: int, shifts: Array | None = None
    ) -> Array:
        """A kernel's outputs (outputs × points × rows), not weighted. `shifts` of the locations
        (points × nodes × rows) give it an axis for the nodes.
        """
        coordinates = self.coordinates
        excess = points[:, : coordinates.n_axes] @ coordinates.basis.columns[:, block.rows]
        excess -= block.residuals
        if shifts is not None:
            excess, points = excess[:, None] + shifts, points[:, None]
        sharpness = coordinates.basis.sharpness
        if sharpness is not None:
            excess *= sharpness[block.rows]
        log_scales = points[..., coordinates.scales]
        shapes = coordinates.shape_arguments(points)
        outputs: Any = None
        for row, index, data in block.parts:
            scales = log_scales
            if self.groups is not None:
                groups = self.groups[block.rows]
                scales = take(log_scales, groups if index is None else groups[index])
            results = self._kernel(row, order)(take(excess, index), scales, *shapes, *data)
            if outputs is None:
                outputs = np.empty((len(results), *excess.shape))
            put(outputs, index, results)
        if sharpness is not None and order:
            self._sharpen(outputs, sharpness[block.rows], order)
        return outputs

    def _kernel(self, row: Row, order: int) -> Callable[..., Any]:
        return kernel(self.form, row, order)

    def _sharpen(self, outputs: Array, sharpness: Array, order: int) -> None:
        """Turns derivatives in the sharpened residual into those in the location."""
        outputs[1] *= sharpness
        if order > 1:
            outputs[self._places[0]] *= sharpness
            outputs[self._places[0, 0]] *= sharpness

    def _chunks(self, n_points: int) -> Iterator[tuple[slice, Block]]:
        """Pieces small enough for the processor's cache."""
        for chosen in blocks(n_points, max(1, BLOCK_ROWS // self.n_cases)):
            for block in self.blocks:
                yield chosen, block

    def _weighted(self, outputs: Array, weights: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            outputs *= weights
        if not weights.all():
            # A case that doesn't count may lie where its density overflows.
            outputs[:, np.broadcast_to(weights == 0, outputs.shape[1:])] = 0.0
        return outputs

    def _term(
        self, points: Array, weights: Array | None, order: int, chunk: tuple[slice, Block]
    ) -> Term:
        chosen, block = chunk
        block_weights = self.weights[block.rows] if weights is None else weights[chosen, block.rows]
        return (
            chosen,
            block.rows,
            self._weighted(self._evaluate(points[chosen], block, order), block_weights),
        )

    def _terms(self, points: Array, weights: Array | None, order: int) -> Iterator[Term]:
        return self._each(partial(self._term, points, weights, order), self._chunks(len(points)))

    def values(self, points: Array, weights: Array | None = None) -> Array:
        total = self.prior.values(points) if self.prior else np.zeros(len(points))
        for chosen, _, outputs in self._terms(points, weights, 0):
            total[chosen] += outputs[0].sum(axis=-1)
        return total

    def _over_rows(self, points: Array, weights: Array | None = None) -> Derivatives:
        """The row function's sum, without any prior."""
        if len(points) == 1 and weights is None:
            return self._sum(self._terms_at(points[0]), 1)
        term = partial(self._term, points, weights, 2)
        return self._sum(self._chunks(len(points)), len(points), term)

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        total = self._over_rows(points, weights)
        if self.prior:
            return Derivatives(*map(np.add, total, self.prior.derivatives(points)))
        return total

    @property
    def n_side_by_side(self) -> int:
        return int(np.clip(BLOCK_ROWS // self.n_cases, 1, _MOST_SIDE_BY_SIDE))

    def side_by_side(self, simulated: Sequence[Self], points: Array) -> Derivatives:
        together = side_by_side([sample.blocks[0] for sample in simulated])
        return self._with(blocks=[together]).derivatives(points)

    def _sum(
        self, pieces: Iterable[Any], n_points: int, term: Callable[[Any], Term] = tuple
    ) -> Derivatives:
        """Adds up the term of each piece."""
        n_axes, size = self.coordinates.n_axes, self.coordinates.scales.stop + self._n_variables - 2
        value, gradient = np.zeros(n_points), np.zeros((n_points, size))
        hessian = np.zeros((n_points, size, size))
        with np.errstate(invalid="ignore", over="ignore"):
            for chosen, parts in self._each(lambda block: self._carried(*term(block)), pieces):
                for total, part in zip((value, gradient, hessian), parts):
                    total[chosen] += part
        hessian[:, :n_axes, n_axes:] = hessian[:, n_axes:, :n_axes].transpose(0, 2, 1)
        parameters = slice(self.size)
        return Derivatives(value, gradient[:, parameters], -hessian[:, parameters, parameters])

    def _carried(self, chosen: slice, rows: slice, outputs: Array) -> tuple[slice, list[Array]]:
        """Rows' derivatives, carried through the design and the scale groups."""
        n_axes, size = self.coordinates.n_axes, self.coordinates.scales.stop + self._n_variables - 2
        columns, places = self.coordinates.basis.columns[:, rows], self._places
        sums = outputs.sum(axis=-1).T
        g, h = np.zeros((len(sums), size)), np.zeros((len(sums), size, size))
        g[:, :n_axes] = outputs[1] @ columns.T
        h[:, :n_axes, :n_axes] = weighted_gram(columns, outputs[places[0, 0]])
        plain = 1 if self.groups is None else 2
        first = size - self._n_variables + plain
        g[:, first:] = sums[:, 1 + plain : 1 + self._n_variables]
        h[:, first:, first:] = sums[:, places[plain:, plain:]]
        crossed = outputs[places[0, 0] + plain : places[0, -1] + 1] @ columns.T
        h[:, first:, :n_axes] = crossed.transpose(1, 0, 2)
        if self.groups is not None:
            self._add_scale_groups(g, h, outputs, columns, self.groups[rows])
        return chosen, [sums[:, 0], g, h]

    def _add_scale_groups(
        self, gradient: Array, hessian: Array, outputs: Array, columns: Array, groups: Array
    ) -> None:
        scales, places = self.coordinates.scales, self._places
        by_group = partial(group_sums, membership(groups, self.coordinates.n_scales))
        sums = by_group(outputs[[2, *places[1, 1:]]])
        diagonal = np.arange(scales.start, scales.stop)
        gradient[:, scales] += sums[0]
        hessian[:, diagonal, diagonal] += sums[1]
        hessian[:, scales.stop :, scales] += sums[2:].transpose(1, 0, 2)
        hessian[:, scales, scales.stop :] += sums[2:].transpose(1, 2, 0)
        crossed = by_group(columns * outputs[places[0, 1], :, None])
        hessian[:, scales, : scales.start] += crossed.transpose(0, 2, 1)

    def _spread(self, left: Array, by_variable: Array, rows: slice) -> Array:
        """left · (each row's derivative in the coordinates), from those in a kernel's variables."""
        scales = self.coordinates.scales
        if len(left) == 1 and self.groups is None:
            located = left[:, : scales.start] @ self.coordinates.basis.columns[:, rows]
            others = by_variable[1 : 1 + self.size - scales.start]
            return located * by_variable[0] + left[:, scales.start :] @ others
        full = np.empty((self.size, by_variable.shape[1]))
        np.multiply(
            self.coordinates.basis.columns[:, rows], by_variable[0], out=full[: scales.start]
        )
        if self.groups is None:
            full[scales.start] = by_variable[1]
        else:
            full[scales] = 0.0
            full[scales.start + self.groups[rows], np.arange(full.shape[1])] = by_variable[1]
        full[scales.stop :] = by_variable[2 : 2 + self.size - scales.stop]
        return left @ full

    def _terms_at(self, point: Array) -> list[Any]:
        """Kept, because the search's last step and each scheme ask for the same ones."""
        kept = self.__dict__.get("_kept")
        if kept is None or not np.array_equal(kept[0], point):
            # The old terms go first, so that two sets are never in memory.
            kept = self._kept = None
            kept = self._kept = (point.copy(), list(self._terms(point[None], None, 2)))
        return kept[1]

    def __getstate__(self) -> dict[str, Any]:
        """So that neither a copy nor a worker gets what was kept."""
        return {name: value for name, value in self.__dict__.items() if name != "_kept"}

    def case_information(self, point: Array, left: Array) -> Array:
        scales, places = self.coordinates.scales, self._places
        result = np.zeros((len(left), self.n_cases))

        def fill(term: Term) -> None:
            _, rows, outputs = term
            moves = [
                left[:, : scales.start] @ self.coordinates.basis.columns[:, rows],
                left[:, scales] if self.groups is None else left[:, scales][:, self.groups[rows]],
                *left.T[scales.stop :, :, None],
            ]
            for a, b in zip(*np.triu_indices(len(moves))):
                result[:, rows] -= moves[a] * ((1 + (a != b)) * moves[b] * outputs[places[a, b], 0])

        list(self._each(fill, self._terms_at(point)))
        return result

    def case_logliks(self, points: Array) -> Array:
        result = np.empty((len(points), self.n_cases))

        def fill(chunk: tuple[slice, Block]) -> None:
            chosen, block = chunk
            result[chosen, block.rows] = self._evaluate(points[chosen], block, 0)[0]

        list(self._each(fill, self._chunks(len(points))))
        return result

    def each_row(self, point: Array, row: Row, order: int, *data: float, ends: Any = 0.0) -> Array:
        """Another row function's outputs (outputs × cases), with the responses raised by `ends`."""
        raised = np.broadcast_to(ends, self.n_cases)

        def part(rows: slice) -> Array:
            residuals = self.residuals(rows) + raised[rows] / self.coordinates.basis.unit
            block = Block(rows, residuals, [(row, None, data)])
            return self._evaluate(point[None], block, order)[:, 0]

        return np.concatenate(list(self._each(part, blocks(self.n_cases))), axis=1)


# How a sum over rows answers each perturbation.


def _put(target: Array, rows: slice, piece: Array) -> None:
    target[:, rows] = piece


class PerturbedRows(RowSum, Perturbable):
    def _response_step(self, perturbation: Perturbation) -> float:
        if perturbation.scheme != "response" or not perturbation.in_sd:
            return 1.0
        counted = self.weights > 0
        return float(
            np.std(self.response.values if counted.all() else self.response.values[counted], ddof=1)
        )

    def _direction(
        self, points: Array, perturbation: Perturbation, step: float, rows: slice
    ) -> dict[int, Any]:
        """How ω moves a kernel's variables. Shrinking the error is shrinking every scale."""
        basis = self.coordinates.basis
        if perturbation.scheme == "response":
            return {0: -step / basis.unit}
        if perturbation.scheme == "covariate":
            motion = perturbation.motion
            coefficients = self.natural(points)[:, motion.columns]
            direct = 0.0 if motion.offset is None else motion.offset[rows]
            return {0: (coefficients @ motion.slopes[rows].T + direct) / basis.unit}
        if self.form.shapes and self.form.shapes[0].in_response_units:
            return {1: -0.5, 2: -0.5 * self.coordinates.shape_arguments(points)[0]}
        return {1: -0.5}

    def delta(self, point: Array, perturbation: Perturbation, left: Array) -> Array:
        result = np.empty((len(left), self.n_cases))
        for _ in self.over_delta(point, perturbation, left, partial(_put, result)):
            pass
        return result

    def over_delta(
        self, point: Array, perturbation: Perturbation, left: Array, use: Use[Result]
    ) -> Iterator[Result]:
        step, basis = self._response_step(perturbation), self.coordinates.basis

        def part(term: Term) -> Result:
            _, rows, outputs = term
            scores = outputs[1 : 1 + self._n_variables, 0]
            if perturbation.scheme == "case_weight":
                return use(rows, self._spread(left, scores, rows))
            direction = self._direction(point[None], perturbation, step, rows)
            mixed: Any = sum(outputs[self._places[v], 0] * move for v, move in direction.items())
            if 2 in direction:
                mixed[2] -= 0.5 * scores[2]
            piece = self._spread(left, mixed, rows)
            if motion := perturbation.motion:
                tilt = left[:, : len(basis.columns)] @ basis.axes[motion.columns].T / basis.unit
                piece += tilt @ (motion.slopes[rows].T * scores[0])
            return use(rows, piece)

        return self._each(part, self._terms_at(point))

    def omega_gradient(self, points: Array, perturbation: Perturbation) -> Array:
        result = np.empty((len(points), self.n_cases))
        step = self._response_step(perturbation)
        by_weight = perturbation.scheme == "case_weight"
        for chosen, rows, outputs in self._terms(points, None, 0 if by_weight else 1):
            direction = (
                {-1: 1.0}
                if by_weight
                else self._direction(points[chosen], perturbation, step, rows)
            )
            result[chosen, rows] = sum(outputs[1 + v] * move for v, move in direction.items())
        return result
