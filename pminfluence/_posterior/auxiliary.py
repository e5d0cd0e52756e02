"""Weights that take a group out of the posterior together with its effects, with no quadrature.

Let b be the group's effects, and φ all else. For any density q,

    w = q(b | φ) / [p(y | b, φ) · p(b | φ)]

is an exact weight for φ without the group. If q is b's true conditional law, 1/w is the group's
integrated likelihood. So a rough q, here Laplace's, costs some variance and no bias.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pminfluence._core.arrays import Array
from pminfluence._models.case_model import CaseModel, Effects
from pminfluence._posterior.monte_carlo import spread_out
from pminfluence._results.units import Clusters

# A normal law for each unit's effects given the other parameters, at many draws at once. All units
# share each pass over the data. Arrays are draws × units × effects (× effects).

_MOST_DIFFERENCED = 12
"""With more effects in a unit a Hessian at each draw costs too much, and the average one serves."""
_NUDGE = 0.05
"""In conditional s.d.: the step by which gradients are differenced."""
_LONGEST_STEP = 3.0
"""In conditional s.d."""
_MOST_FURTHER_STEPS = 20
"""For groups far from their modes. A rough mode costs variance, and no bias."""
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Laplace:
    """The effects are centres + whitening · u, where u has the precision roots · rootsᵀ."""

    effects: Effects
    centres: Array
    whitening: Array
    """Units × effects × effects, the same at every draw."""
    roots: Array | None
    """None stands for the identity."""
    scales: Array
    """Of the precision, where there are no roots."""
    log_peaks: Array
    """The log-density at the centre, as it was given."""

    @property
    def _n_effects(self) -> Array:
        return self.effects.is_real.sum(axis=1)

    @property
    def _log_heights(self) -> Array:
        """Of the normal density at its centre."""
        if self.roots is None:
            heights = self._n_effects / 2 * np.log(self.scales)
        else:
            heights = np.log(np.diagonal(self.roots, 0, -2, -1)).sum(axis=-1)
        volumes = np.linalg.slogdet(self.whitening)[1]
        return heights - volumes - self._n_effects / 2 * np.log(2 * np.pi)

    @property
    def log_integrals(self) -> Array:
        return self.log_peaks - self._log_heights

    def log_density(self, values: Array, variance: float = 1.0) -> Array:
        """With the variances multiplied by `variance`."""
        moves = _times(np.linalg.inv(self.whitening), values - self.centres)
        if self.roots is None:
            squares = self.scales * np.sum(moves**2, axis=-1)
        else:
            squares = np.sum(np.einsum("sgij,sgi->sgj", self.roots, moves) ** 2, axis=-1)
        return self._log_heights - (squares / variance + self._n_effects * np.log(variance)) / 2

    def offsets(self, deviates: Array) -> Array:
        """From the centres, for standard normal deviates."""
        deviates = deviates * self.effects.is_real
        if self.roots is None:
            return _times(self.whitening, deviates / np.sqrt(self.scales)[..., None])
        return _times(self.whitening, _back_substituted(self.roots, deviates))


def passes_per_draw(effects: Effects) -> int:
    width = effects.coordinates.shape[1]
    return 1 + _n_steps(width) + width * (width <= _MOST_DIFFERENCED)


def _n_steps(width: int) -> int:
    """With one effect they are the secant method's, and the last step has the exact Hessian."""
    return 2 if width == 1 else 3 if width <= _MOST_DIFFERENCED else 7


def laplace(
    model: CaseModel,
    effects: Effects,
    points: Array,
    start: Array,
    spreads: Array,
    with_cases: bool,
) -> Laplace:
    """Of the effects' prior, or `with_cases` of that times their cases' likelihood.

    The search starts at `start` (units × effects) at every draw, and never sees a draw's own
    effects: a law that depended on those would bias the weights that are made of it.
    """
    width = effects.coordinates.shape[1]
    whitening = _whitening(model, effects, points, start, spreads, with_cases)

    def at(values: Array, draws: Array | slice = _ALL) -> tuple[Array, Array]:
        placed = effects.placed(points[draws], values)
        total, gradient = model.unit_gradients(placed, effects, with_cases)
        is_usable = np.isfinite(total) & np.isfinite(gradient).all(axis=-1)
        gradient = _times(whitening.mT, np.where(is_usable[..., None], gradient, 0.0))
        return np.where(is_usable, total, -np.inf), gradient

    def newton_step(draws: Array | slice) -> None:
        """With the average information, which each step's secant rescales for its draw."""
        gradients, scale = gradient[draws], scales[draws]
        steps = gradients / scale[..., None]
        trial = centres[draws] + _times(whitening, steps)
        values, there = at(trial, draws)
        lengths = np.sum(steps**2, axis=-1)
        secants = np.sum((gradients - there) * steps, axis=-1) / np.where(lengths > 0, lengths, 1)
        is_better = values >= peaks[draws]
        scales[draws] = np.select(
            [lengths < 1e-12, is_better],
            [scale, np.clip(secants, scale / 10, None)],
            np.clip(secants, 2 * scale, 10 * scale),
        )
        centres[draws] = np.where(is_better[..., None], trial, centres[draws])
        gradient[draws] = np.where(is_better[..., None], there, gradients)
        peaks[draws] = np.maximum(values, peaks[draws])

    centres = np.tile(start, (len(points), 1, 1))
    (peaks, gradient), scales = at(centres), np.ones(centres.shape[:2])
    for _ in range(_n_steps(width)):
        newton_step(_ALL)
    # Some draws, such as those of an extreme scale, leave a unit's mode far from the start.
    for _ in range(_MOST_FURTHER_STEPS):
        decrements = np.sum(gradient**2, axis=-1) / scales
        if not len(far := np.flatnonzero((decrements > width).any(axis=1))):
            break
        newton_step(far)
    if width > _MOST_DIFFERENCED:
        return Laplace(effects, centres, whitening, None, scales, peaks)

    nudges = (_NUDGE / np.sqrt(scales))[..., None]
    columns = [
        (gradient - at(centres + nudges * whitening[..., j] * effects.is_real)[1]) / nudges
        for j in range(width)
    ]
    roots = _cholesky(np.stack(columns, axis=-1), scales, effects.is_real)
    deviates = _forward_substituted(roots, gradient)
    lengths = np.linalg.norm(deviates, axis=-1)
    shares = np.minimum(1.0, _LONGEST_STEP / np.maximum(lengths, 1e-300))
    last = centres + _times(whitening, _back_substituted(roots, deviates * shares[..., None]))
    heights = peaks + lengths**2 / 2
    # A long step may come of a Hessian that is all but singular, so its gain is not taken on trust.
    if len(far := np.flatnonzero((shares < 1).any(axis=1))):
        heights[far] = np.where(shares[far] < 1, at(last[far], far)[0], heights[far])
    is_worse = heights < peaks
    diagonals = np.sqrt(np.where(effects.is_real, scales[..., None], 1.0))
    roots[is_worse] = diagonals[is_worse][..., None] * np.eye(width)
    centres, peaks = np.where(is_worse[..., None], centres, last), np.maximum(heights, peaks)
    return Laplace(effects, centres, whitening, roots, scales, peaks)


def _whitening(
    model: CaseModel,
    effects: Effects,
    points: Array,
    start: Array,
    spreads: Array,
    with_cases: bool,
) -> Array:
    """The inverse root of the information at the start, averaged over a few draws."""
    some, width = points[spread_out(len(points), 16)], start.shape[1]
    nudged = start + np.vstack([np.zeros(width), _NUDGE * np.eye(width)])[:, None] * spreads
    stack = effects.placed(np.tile(some, (width + 1, 1)), np.repeat(nudged, len(some), axis=0))
    gradients = model.unit_gradients(stack, effects, with_cases)[1] * spreads
    gradients = np.nan_to_num(gradients, posinf=0, neginf=0).reshape(
        width + 1, *(len(some), -1, width)
    )
    information = np.moveaxis((gradients[0] - gradients[1:]).mean(axis=1), 0, -1) / _NUDGE
    information = (information + information.mT) / 2 + np.eye(width) * ~effects.is_real[:, None]
    values, vectors = np.linalg.eigh(information)
    # A heavy-tailed likelihood may bend the wrong way there, and a flat prior not at all.
    inverse_root = (vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))[:, None]) @ vectors.mT
    return np.where(effects.is_real, spreads, 1.0)[..., None] * inverse_root


def _times(matrices: Array, vectors: Array) -> Array:
    """Each unit's matrix times its vector at every draw."""
    if vectors.shape[-1] == 1:
        return matrices[..., 0] * vectors
    return (vectors.swapaxes(0, 1) @ matrices.mT).swapaxes(0, 1)


def _cholesky(matrices: Array, scales: Array, is_real: Array) -> Array:
    """Column by column, so that a pivot which is not positive can be mended and not refused."""
    matrices, roots = (matrices + matrices.mT) / 2, np.zeros(matrices.shape)
    for j in range(matrices.shape[-1]):
        column = matrices[..., j:, j] - np.einsum(
            "sgik,sgk->sgi", roots[..., j:, :j], roots[..., j, :j]
        )
        is_sound = (column[..., 0] > 1e-3 * scales) & np.isfinite(column).all(axis=-1)
        column = np.where(is_sound[..., None], column, 0.0)
        column[..., 0] += np.where(is_real[:, j], scales, 1.0) * ~is_sound
        roots[..., j:, j] = column / np.sqrt(column[..., :1])
    return roots


def _forward_substituted(roots: Array, sides: Array) -> Array:
    solved = np.zeros(sides.shape)
    for j in range(sides.shape[-1]):
        known = np.einsum("sgk,sgk->sg", roots[..., j, :j], solved[..., :j])
        solved[..., j] = (sides[..., j] - known) / roots[..., j, j]
    return solved


def _back_substituted(roots: Array, sides: Array) -> Array:
    """With the transposed roots."""
    return _forward_substituted(roots.mT[..., ::-1, ::-1], sides[..., ::-1])[..., ::-1]


# Weights that take a group out of the posterior together with its effects, with no quadrature.

_NARROWING = 0.9
"""Of q's variance. The weights are heavy-tailed wherever q is wider than the true law."""


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Its arrays are draws × units."""

    model: CaseModel
    effects: Effects
    points: Array
    start: Array
    spreads: Array
    """The effects' posterior means and s.d."""
    centres: Array
    """Of q."""
    log_ratios: Array
    """−log w."""
    integrated: Array
    """Laplace's value of log p(y | φ)."""
    given_effects: Array
    """log p(y | b, φ)."""

    @classmethod
    def of(cls, model: CaseModel, effects: Effects, points: Array) -> Self:
        drawn = effects.of(points)
        start, spreads = drawn.mean(axis=0), drawn.std(axis=0)
        with np.errstate(all="ignore"):
            likelihood, prior = model.unit_terms(points, effects)
            # Typical points show whether the gradient needs its slower, rewritten form.
            model.logp_and_gradient(points[:4], np.ones(model.n_cases))
            law = laplace(model, effects, points, start, spreads, True)
            log_ratios = likelihood + prior - law.log_density(drawn, _NARROWING)
        integrated = np.where(np.isfinite(law.log_integrals), law.log_integrals, log_ratios)
        return cls(
            model, effects, points, start, spreads, law.centres, log_ratios, integrated, likelihood
        )

    def law_at(self, points: Array, with_cases: bool) -> Laplace:
        with np.errstate(all="ignore"):
            return laplace(self.model, self.effects, points, self.start, self.spreads, with_cases)

    @cached_property
    def prior(self) -> Laplace:
        return self.law_at(self.points, False)

    def fresh_offsets(self, rng: np.random.Generator) -> Array | None:
        """From the prior's centres to new effects, at each draw. None unless it is normal."""
        prior = self.prior
        offsets = prior.offsets(rng.standard_normal(prior.centres.shape))
        fresh = prior.centres + offsets
        with np.errstate(all="ignore"):
            true, _ = self.model.unit_gradients(
                self.effects.placed(self.points, fresh), self.effects, False
            )
            is_met = np.abs(true - prior.log_density(fresh)) < 0.02
        return offsets if is_met.mean(axis=0).min() > 0.99 else None


@dataclass(frozen=True, eq=False)
class SummedOut:
    """Where each row has a discrete variable of its own, such as its class, q can be exact."""

    effects: Effects
    log_ratios: Array
    is_stuck: Array
    """Marks the rows whose variable never moved."""

    @classmethod
    def of(
        cls, model: CaseModel, effects: Effects | None, points: Array, clusters: Clusters
    ) -> Self | None:
        if effects is None:
            return None
        drawn, terms = effects.of(points), np.full((len(points), model.n_cases), -np.inf)
        with np.errstate(all="ignore"):
            for value in np.arange(effects.n_values):
                placed = effects.placed(points, np.full(drawn.shape, value))
                terms = np.logaddexp(terms, np.add(*model.unit_terms(placed, effects)))
        return cls(effects, clusters.sum(terms), np.ptp(drawn[..., 0], axis=0) == 0)
