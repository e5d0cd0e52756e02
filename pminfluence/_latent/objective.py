"""The likelihood with the latent effects integrated out, and its maximum.

Its gradient is PyTensor's, averaged over the nodes. So is its information, where a joint has
conditional second derivatives. Other second derivatives are central differences.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.wording import counted
from pminfluence._fitting.objective import (
    CASE_WEIGHT,
    Derivatives,
    Estimate,
    HasTails,
    Perturbation,
)
from pminfluence._fitting.search import Maxima, approach, maximize, search
from pminfluence._latent.blocks import Joint
from pminfluence._latent.differences import Differenced
from pminfluence._latent.integrals import Integral, Quadrature
from pminfluence._latent.integrator import Integrator

# The likelihood with the latent effects integrated out.

_COSTLY_WIDTH = 2000
"""Of a block whose factor takes most of a pass's time."""
_SHORTER = 0.02
"""Of the usual step, for a difference on one side. Its error is then about 1e-6."""


class IntegratedObjective(Integrator, HasTails):
    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        joint = self.joint.simulate(point, rng)
        return self.changed(joint=joint, effects_start=joint.effects_start)

    def values(self, points: Array, weights: Array | None = None) -> Array:
        return self._for_whole_blocks.each(_value, points, weights) if len(points) else np.zeros(0)

    def logliks(self, points: Array) -> Array:
        def read(integral: Integral) -> Array:
            if not (is_prior := integral.piece.joint.is_prior).any():
                return _value(integral)
            return _value(integral) - integral.terms[:, 0, -len(is_prior) :] @ is_prior

        return self._for_whole_blocks.each(read, points)

    def gradients(self, points: Array) -> Array:
        return self._for_whole_blocks.each(lambda integrals: integrals.gradient(), points, None, 1)

    def gradient(self, point: Array) -> Array:
        return self.gradients(point[None])[0]

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        return self._second_order(points, weights, ())

    def _second_order(
        self, points: Array, weights: Array | None, simulated: Sequence[Self]
    ) -> Derivatives:
        if not self.by_moments:
            return self._differenced(points, weights, simulated)
        objective, points = self._beside(simulated, points)
        moments = objective.each(_moments, points, weights, 2)
        square = moments[:, 1 + self.size :].reshape(-1, self.size, self.size)
        return Derivatives(moments[:, 0], moments[:, 1 : 1 + self.size], (square + square.mT) / 2)

    @property
    def has_cheap_gradients(self) -> bool:
        return not self.by_moments

    def side_by_side(self, simulated: Sequence[Self], points: Array) -> Derivatives:
        return self._second_order(points, None, simulated)

    def _beside(self, simulated: Sequence[Self], points: Array) -> tuple[Self, Array]:
        """An objective of all their responses, and points that say whose they are. Each has an
        equal run of the points.
        """
        if len(simulated) <= 1:
            return simulated[0] if simulated else self, points
        whose = np.repeat(np.arange(len(simulated)), len(points) // len(simulated))
        joint = self.joint.side_by_side([other.joint for other in simulated])
        starts = np.array([other.effects_start for other in simulated])[whose]
        together = simulated[0].changed(joint=joint, effects_start=starts)
        return together, np.column_stack([points, whose])

    def first_order(
        self, points: Array, weights: Array | None = None, simulated: Sequence[Self] = ()
    ) -> tuple[Array, Array]:
        return self._first_order(points, weights, simulated)

    def _first_order(
        self, points: Array, weights: Array | None, simulated: Sequence[Self], n_near: int = 1
    ) -> tuple[Array, Array]:
        centres = []

        def read(integral: Integral) -> Array:
            centres.append(integral.centres)
            return np.column_stack([_value(integral), integral.gradient()])

        objective, points = self._beside(simulated, points)
        sums = objective._for_whole_blocks.each(read, points, weights, 1, n_near=n_near)  # noqa: SLF001
        if len(simulated) == len(points) and len(objective.pieces) == 1:
            # A simulation belongs to one search, whose next modes are near these.
            for other, modes in zip(simulated, np.vstack(centres)):
                other.effects_start = np.where(np.isfinite(modes), modes, other.effects_start)
        return sums[:, 0].copy(), sums[:, 1:]

    def _around(self, points: Array) -> tuple[Array, int]:
        """Each point, and then the ends of its axes: on one side only, where three digits do."""
        ends = self.axes if self._is_rough else self._ends(np.zeros(self.size))
        moves = np.vstack([np.zeros(self.size), ends])
        return (points[:, None] + moves).reshape(-1, self.size), len(moves)

    def _gradients_from(self, around: Array) -> Array:
        """From values at those (B × n_near × m), their gradients (B × k × m)."""
        if self._is_rough:
            return np.linalg.inv(self.axes) @ (around[:, 1:] - around[:, :1])
        return self._gradients_from_axes(around[:, 1:])

    def _differenced(
        self, points: Array, weights: Array | None, simulated: Sequence[Self] = ()
    ) -> Derivatives:
        if self._for_information and not simulated:
            rough = self.changed(_for_information={}, **self._for_information)
            information = rough._differenced(points, weights).information  # noqa: SLF001
            return Derivatives(*self._first_order(points, weights, ()), information)
        around, n_near = self._around(points)
        many = None if weights is None else np.repeat(weights, n_near, axis=0)
        table = np.column_stack(self._first_order(around, many, simulated, n_near))
        table = table.reshape(len(points), n_near, -1)
        with np.errstate(all="ignore"):
            hessian = self._gradients_from(table[..., 1:])
            return Derivatives(
                table[:, 0, 0].copy(), table[:, 0, 1:].copy(), -(hessian + hessian.mT) / 2
            )

    def case_logliks(self, points: Array) -> Array:
        return self.each(
            lambda integrals: integrals.unit_terms(integrals.piece.units), points, over="units"
        )

    def unit_logliks(
        self, points: Array, clusterings: Sequence[Array | None], n_near: int = 1
    ) -> list[Array]:
        counts = [self.n_cases if codes is None else codes.max() + 1 for codes in clusterings]
        totals = [np.zeros((len(points), count)) for count in counts]
        for piece in self.pieces:
            kinds, done = [replace(piece, clusters=codes).units for codes in clusterings], 0
            with np.errstate(all="ignore"):
                for integral in self._integrals(piece, points, None, 0, n_near):
                    run = slice(done, done := done + len(integral.points))
                    for total, units in zip(totals, kinds):
                        total[run, units.numbers] += integral.unit_terms(units)
        return totals

    def prepare_scores(
        self, simulated: Sequence[Self], points: Array, clusterings: Sequence[Array | None]
    ) -> None:
        if self.by_moments and len(simulated) <= 1:
            return
        around, n_near = self._around(points)
        objective, around = self._beside(simulated, around)
        for codes, terms in zip(clusterings, objective.unit_logliks(around, clusterings, n_near)):
            with np.errstate(all="ignore"):
                scores = self._gradients_from(terms.reshape(len(points), n_near, -1))
            for other, point, own_scores in zip(simulated or [self], points, scores):
                other.keep_scores(point, codes, own_scores)

    @property
    def is_simulated(self) -> Array | None:  # type: ignore[override]
        return self.joint.is_simulated

    @property
    def has_order(self) -> Array:
        return self.joint.has_order

    def recorded_tails(self, points: Array) -> Array | None:
        if self.joint.row_tails(points[:1], self.effects_start[None, None]) is None:
            return None
        return self.each(lambda integrals: integrals.row_tails(), points, over="rows").swapaxes(
            0, 1
        )

    def tails_at(self, point: Array) -> Array | None:
        """Kept, because the residuals and the causes both ask for them."""
        if (key := ("tails", point.tobytes())) not in self._kept:
            self._kept[key] = super().tails_at(point)
        return self._kept[key]

    def row_means(self, function: Callable[[Any], Any], points: Array) -> Array:
        """`function` takes a joint, and gives a function of points and effects for its rows."""
        return self._for_whole_blocks.each(
            lambda integrals: integrals.mean(function(integrals.joint), integrals.of_row),
            points,
            over="rows",
        )

    def omega_gradient(self, points: Array, perturbation: Perturbation) -> Array:
        if perturbation.scheme == "case_weight":
            return self.case_logliks(points)
        return self.weights * self.row_means(
            lambda integrals: partial(integrals.row_omega_gradient, perturbation), points
        )

    def _unit_scores(self, point: Array) -> Array:
        # Three nodes an axis don't reach the wider integrand of a block without some of its rows.
        if self.by_moments and (
            self.grid or all(piece.units.is_whole.all() for piece in self.pieces)
        ):
            read: Any = Quadrature.unit_scores
            return self.each(read, point[None], None, 2, "units")[0]
        if not self._has_costly_factors:
            return super()._unit_scores(point)
        axes = self.axes * _SHORTER
        terms = self.case_logliks(point + np.vstack([np.zeros(self.size), axes]))
        return np.linalg.inv(axes) @ (terms[1:] - terms[0])

    @property
    def _has_costly_factors(self) -> bool:
        """Exact terms are smooth to rounding, so a short step on one side can save half of them."""
        return self.is_exact and self.blocks.width > _COSTLY_WIDTH

    def independent_scores(self, point: Array, left: Array) -> Array:
        blocks, rows = self.blocks.of_term[: self.n_cases], np.arange(self.n_cases)
        codes = np.unique(
            np.where(blocks < self.blocks.count, blocks, -1 - rows), return_inverse=True
        )[1]
        if (count := codes.max() + 1) <= len(left):
            raise InputError(
                f"The effects tie the rows together into {counted(count, 'independent part')}, too "
                "few for the scores' outer product. Use cov('observed')."
            )
        return self.by_clusters(codes).delta(point, CASE_WEIGHT, left)

    def means_at(self, points: Array) -> Array:
        return self.row_means(lambda integrals: integrals.row_means, points)

    def shared_moves(self, points: Array, weights: Array) -> Array:
        if self.shared is None:
            return np.zeros((len(points), 0))
        return self.for_effects.each(self.shared, points, weights)

    def direct_leverage(self, point: Array) -> Any:
        def read(integral: Integral) -> Array:
            joint, at = integral.joint, (integral.points, integral.effects)
            pulls = joint.row_omega_gradient(Perturbation("response", in_sd=False), *at)
            return integral.covariance(joint.row_means(*at), pulls, integral.of_row)

        return self.weights * self._for_whole_blocks.each(read, point[None], over="rows")[0]

    def natural(self, points: Array) -> Array:
        return self.joint.natural(points)

    def points(self, natural: Array) -> Array:
        return self.joint.points(natural)

    def jacobian(self, point: Array) -> Array:
        return self.joint.jacobian(point)


def _value(integral: Integral) -> Array:
    return integral.logs.sum(axis=1)


def _moments(integral: Integral) -> Array:
    assert isinstance(integral, Quadrature)
    scores, information = integral.moments()
    flat = information.reshape(len(information), -1)
    return np.column_stack([_value(integral), scores.sum(axis=2).T, flat])


# The maximum of an integrated likelihood, at which a scale may be 0.

Kind = TypeVar("Kind", bound=Differenced)
_FLAT = 1e-6
"""A change in the log-likelihood that the integrals' own error could cause."""
_PROBES = np.arange(0.0, 22.0)


def is_quadratic(joint: Joint, point: Array, effects: Array) -> bool:
    """Whether every term's third difference vanishes along lines through the effects."""
    rng = np.random.default_rng(0)
    sizes = np.array([0.3, 3.0])[:, None, None] * (1 + np.abs(effects))
    lines = effects + sizes * np.arange(-1.5, 2)[:, None] * rng.normal(size=(2, 1, len(effects)))
    terms = joint.terms(np.tile(point, (2, 1)), lines)
    with np.errstate(all="ignore"):
        third = np.abs(np.diff(terms, 3, axis=1)[:, 0])
        return bool((third <= 1e-11 * (1 + np.abs(terms).max(axis=1))).all())


def climb_from_draws(
    objective: IntegratedObjective, points: Array, effects: Array
) -> tuple[IntegratedObjective, Maxima] | None:
    """The posterior's draws give the start, the first metric and the effects' first modes, so that
    gradients alone get there. None if they don't, as when a scale goes to 0.
    """
    start, held = np.median(points, axis=0), np.zeros(objective.size, bool)
    try:
        information = np.linalg.inv(np.atleast_2d(np.cov(points.T)))
        objective = objective.with_axes(information, held)
    except np.linalg.LinAlgError:
        return None
    rough = objective.changed(effects_start=effects.mean(axis=0), grid=None).ready_for(start[None])
    if objective.grid:
        rough = rough.on_rough_grid(objective.blocks.width < 3)
    near = approach(Estimate(rough, start, information, held), rough, start[None])
    if (near == start).all():
        return None
    if rough.grid:
        information = rough.coarser()[0].derivatives(near).information[0]
    bounded = _with_bounds(rough.coarser()[0], near[0])
    objective = rough.changed(lower=bounded.lower, upper=bounded.upper).ready_for(near)
    if rough.grid:
        near = approach(Estimate(objective, near[0], information, held), objective, near)
    maxima = search(objective, near)
    return (objective, maxima) if maxima.converged[0] and not maxima.held[0].any() else None


def climb(objective: Kind, start: Array, may_restart: bool = True) -> tuple[Kind, Maxima]:
    """Also fits the objective's steps, bounds and nodes to where the maximum is."""
    point, iterations = start, 0
    for most in (3, 8):
        objective = objective.with_axes(objective.derivatives(point[None]).information[0])
        maxima = maximize(objective, point[None], max_iterations=most)
        point, iterations = maxima.points[0], iterations + int(maxima.iterations[0])
    objective = _with_bounds(objective, point)
    for _ in range(3):
        before, objective = objective.refinement, objective.ready_for(point[None])
        objective = objective.with_axes(
            maxima.information[0], maxima.held[0] | ~maxima.converged[0]
        )
        was_done, maxima = maxima.converged[0], search(objective, point[None])
        point, iterations = maxima.points[0], iterations + int(maxima.iterations[0])
        if not maxima.converged[0] or (was_done and before == objective.refinement):
            break
    if may_restart and (maxima.held[0].any() or not maxima.converged[0]):
        # Near 0 a scale's slope vanishes, which can trap a search that passed by there.
        again = np.where(maxima.held[0] | objective.may_be_held, start, point)
        other = search(
            objective.with_axes(objective.derivatives(again[None]).information[0]), again[None]
        )
        if other.converged[0] and not other.values[0] < maxima.values[0] + _FLAT:
            return climb(objective, other.points[0], may_restart=False)
    maxima.iterations[0] = iterations
    return objective, maxima


def _with_bounds(objective: Kind, point: Array) -> Kind:
    """Where the likelihood has gone flat, as it does when a group scale nears 0."""
    lower, upper = objective.lower.copy(), objective.upper.copy()
    for j in np.flatnonzero(~objective.is_linear):
        for sign, bounds in ((-1, lower), (1, upper)):
            points = np.tile(point, (len(_PROBES), 1))
            points[:, j] += sign * _PROBES
            logliks = objective.logliks(points[:4])
            # A fall that is steep, or as steady as a growing scale's, never goes flat.
            falls = -np.diff(logliks)
            if not falls.sum() < 50 * objective.n_cases or (
                sign > 0 and falls[2] > max(falls[1], 1)
            ):
                continue
            for end in (12, len(_PROBES)):
                logliks = np.append(logliks, objective.logliks(points[len(logliks) : end]))
                with np.errstate(invalid="ignore"):
                    is_flat = np.abs(np.diff(logliks)) < _FLAT
                if (settled := is_flat[:-1] & is_flat[1:]).any():
                    bounds[j] = points[settled.argmax(), j]
                    break
    is_unseen = (lower == point) & (upper == point)
    lower[is_unseen], upper[is_unseen] = point[is_unseen] - 10, point[is_unseen] + 10
    return objective.changed(lower=lower, upper=upper)
