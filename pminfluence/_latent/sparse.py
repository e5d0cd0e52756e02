"""Laplace's method on blocks too wide to be held dense. Each row gets its own nodes."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from pminfluence._core.arrays import Array, group_sums
from pminfluence._core.arrays import blocks as runs
from pminfluence._core.ascent import ascend
from pminfluence._core.errors import NotIntegrableError
from pminfluence._latent.blocks import Blocks
from pminfluence._latent.integrals import Integral, Laplace, Piece, Units
from pminfluence._latent.modes import PredictorJoint, weighted

# The conditional covariance of many crossed or nested effects, by a Schur complement. The effects
# of the largest grouping, the *leaves*, are eliminated group by group. That leaves a dense matrix
# for the others, the *core*.

MOST_CORE = 3_000
"""The core is factored densely, which at this size takes about a second each time."""
MOST_CELLS = 50_000_000
"""Of a block's effects times its core's."""
_MOST_HELD = 25_000_000
"""Values, 200 MB, up to which all the effects' covariances are worked out at once."""


def check_size(joint: PredictorJoint, blocks: Blocks) -> None:
    counts = [
        np.bincount(blocks.of_effect[np.unique(joint.places[joint.groupings == grouping])])
        for grouping in np.unique(joint.groupings)
    ]
    cores = blocks.sizes - max(counts, key=np.sum)
    worst = np.argmax(np.maximum(cores / MOST_CORE, cores * blocks.sizes / MOST_CELLS))
    core, size = cores[worst], blocks.sizes[worst]
    if core > MOST_CORE or core * size > MOST_CELLS:
        raise NotIntegrableError(
            f"{size:,} effects are tied together by crossing or nesting, {core:,} of them outside "
            f"the largest grouping. The limit is {MOST_CORE:,} such effects, and {MOST_CELLS:,} "
            "for their number times all.",
            "Leave out a grouping or a slope, or fit part of the data.",
        )


class Layout:
    """Numbers the effects anew: the leaves group after group, and then the core."""

    def __init__(self, joint: PredictorJoint) -> None:
        sizes = [len(np.unique(places)) for places in joint.places]
        self.is_leaf = joint.groupings == np.bincount(joint.groupings, sizes).argmax()
        leaves = joint.places[self.is_leaf]
        _, first, self.group = np.unique(leaves[0], return_index=True, return_inverse=True)
        self.n_groups, self.n_leaves = len(first), len(first) * len(leaves)
        self.order = np.append(leaves[:, first].T, np.unique(joint.places[~self.is_leaf]))
        self.numbers = np.argsort(self.order)
        self.places = self.numbers[joint.places]

    def matrix(self, loadings: Array) -> Any:
        """Rows × effects."""
        m, n = loadings.shape
        entries = loadings.T.ravel(), self.places.T.ravel(), m * np.arange(n + 1)
        return scipy.sparse.csr_array(entries, (n, len(self.order)))


class Factor:
    """Of 1 + ZᵀWZ, whose inverse is N + GCGᵀ: N within the leaves' groups, C the core's covariance,
    and G how each effect follows the core. It raises LinAlgError if that is not positive definite.
    """

    def __init__(self, layout: Layout, loadings: Array, second_derivatives: Array) -> None:
        self.layout, self.loadings, self.second_derivatives = layout, loadings, second_derivatives
        leaf_loadings, n_leaves, n_groups = (
            loadings[layout.is_leaf],
            layout.n_leaves,
            layout.n_groups,
        )
        sums = [
            [np.bincount(layout.group, second_derivatives * a * b) for a in leaf_loadings]
            for b in leaf_loadings
        ]
        information = np.transpose(sums, (2, 0, 1)) + np.eye(len(leaf_loadings))
        pivots = np.diagonal(np.linalg.cholesky(information), axis1=1, axis2=2)
        self._within = np.linalg.inv(information)
        self._design = layout.matrix(loadings)
        core = self._design[:, n_leaves:]
        crossed = (layout.matrix(loadings * second_derivatives).T @ core).tocsr()
        diagonal = self._within, np.arange(n_groups), np.arange(n_groups + 1)
        self._leaves = scipy.sparse.bsr_array(diagonal, (n_leaves, n_leaves)).tocsr()
        identity = scipy.sparse.eye_array(core.shape[1], format="csr")
        self._follows = scipy.sparse.vstack([-self._leaves @ crossed[:n_leaves], identity], "csr")
        schur = (crossed.T @ self._follows + identity).toarray()
        self._lower = scipy.linalg.cholesky(schur, lower=True, check_finite=False)
        self.log_pivots = np.log(np.append(pivots, np.diag(self._lower)))[layout.numbers]
        """They add up to half the log-determinant, within each block."""
        if not np.isfinite(self.log_pivots).all():
            raise np.linalg.LinAlgError

    def solve(self, slopes: Array) -> Array:
        """For each row of `slopes`."""
        layout = self.layout
        ordered = slopes[:, layout.order].T
        core = self._follows.T @ ordered
        result = self._follows @ scipy.linalg.cho_solve((self._lower, True), core, False, False)
        result[: layout.n_leaves] += self._leaves @ ordered[: layout.n_leaves]
        return result.T[:, layout.numbers]

    @cached_property
    def _root(self) -> Array:
        """R such that RRᵀ is C."""
        if not len(self._lower):
            return self._lower
        return np.ascontiguousarray(scipy.linalg.lapack.dtrtri(self._lower, lower=True)[0].T)

    @cached_property
    def _whitened(self) -> Array:
        """GR."""
        return self._follows @ self._root

    @cached_property
    def _with_core(self) -> Array:
        """GC."""
        if not len(self._lower):
            return self._follows @ self._lower
        lower = scipy.linalg.lapack.dpotri(self._lower, lower=True)[0]
        return self._follows @ np.add(lower, np.tril(lower, -1).T, order="C")

    @cached_property
    def _whole(self) -> Array:
        """N + GCGᵀ."""
        whole = self._follows @ np.ascontiguousarray(self._with_core.T)
        leaves = self._leaves.tocoo()
        whole[leaves.row, leaves.col] += leaves.data
        return whole

    @cached_property
    def _among_leaves(self) -> Array:
        n_leaves, width = self.layout.n_leaves, self._within.shape[1]
        entries = self._follows[:n_leaves].tocoo()
        first = entries.row - entries.row % width
        sums = [
            np.bincount(
                entries.row, entries.data * self._with_core[first + j, entries.col], n_leaves
            )
            for j in range(width)
        ]
        return self._within.reshape(n_leaves, width) + np.transpose(sums)

    def covariances(self, a: Array, b: Array) -> Array:
        """Of pairs of effects that share a row."""
        return self._numbered(self.layout.numbers[a], self.layout.numbers[b])

    def _numbered(self, a: Array, b: Array) -> Array:
        """The same by the layout's numbers, for any pair but the leaves of two groups."""
        low, high, n_leaves = np.minimum(a, b), np.maximum(a, b), self.layout.n_leaves
        result, is_core = np.empty(low.shape), high >= n_leaves
        result[is_core] = self._with_core[low[is_core], high[is_core] - n_leaves]
        width = self._within.shape[1]
        result[~is_core] = self._among_leaves[low[~is_core], high[~is_core] % width]
        return result

    def among_rows(self, members: Array) -> Array:
        """The covariance of the predictors within each set of rows (sets × size)."""
        layout, groups = self.layout, self.layout.group[members]
        has_one_leaf = (groups == groups[:, :1]).all()
        if has_one_leaf or len(layout.order) ** 2 <= _MOST_HELD:
            places, loadings = layout.places[:, members], self.loadings[:, members]
            result = np.zeros((*members.shape, members.shape[1]))
            for a, b in zip(*np.triu_indices(len(places))):
                # An effect that all the rows of a set share is looked up once.
                one, other = (x[:, :1] if (x == x[:, :1]).all() else x for x in places[[a, b]])
                pair = one[:, :, None], other[:, None]
                entries = (
                    self._numbered(*np.broadcast_arrays(*pair))
                    if has_one_leaf
                    else self._whole[pair]
                )
                entries = entries * loadings[a][:, :, None] * loadings[b][:, None]
                result += entries if a == b else entries + entries.mT
            return result
        whitened = (self._design[members.ravel()] @ self._whitened).reshape(*members.shape, -1)
        entries = np.moveaxis(self.loadings[layout.is_leaf][:, members], 0, -1)
        within = np.einsum("sna,snab->snb", entries, self._within[groups]) @ entries.mT
        return whitened @ whitened.mT + within * (groups[:, None] == groups[:, :, None])


# Laplace's method on blocks too wide to be held dense. Each row gets its own nodes.

_MOST_STEPS = 300
"""A wide block takes the step that its worst effect allows, so it may need many."""
_LARGE_MATRIX = 30
"""Below this size NumPy's stacked routines beat a call to LAPACK for each matrix."""
_HELD_VALUES = 2**21
"""Parts are factored in runs of 16 MB, to bound memory."""


class _SparseNewton:
    """One search over all the effects, which are standard normal a priori."""

    shrink, regrow = 0.25, np.inf

    def __init__(
        self,
        piece: Piece,
        points: Array,
        weights: Array,
        loadings: Array,
        start: Array,
        is_exact: bool,
    ) -> None:
        assert isinstance(piece.joint, PredictorJoint)
        self._joint, self._points, self._weights = piece.joint, points, weights
        self._layout = piece.kept.get("layout") or Layout(piece.joint)
        piece.kept["layout"], self._loadings, self._is_exact = self._layout, loadings, is_exact
        self.centres, self._decrement = np.tile(start, (len(points), 1)), np.inf
        self.rows = self._rows_at(self.centres)
        self._plan_step()

    def _rows_at(self, centres: Array) -> Array:
        """The rows' weighted terms, and their first and second derivatives in the predictor."""
        shifts = self._joint.shifts(self._points, centres[:, None])
        return weighted(self._joint.shifted_terms(self._points, shifts, 2), self._weights)

    def _plan_step(self) -> None:
        curvatures, is_definite = -self.rows[2, 0, 0], True
        try:
            self.factor = Factor(self._layout, self._loadings, curvatures)
        except np.linalg.LinAlgError:
            # Without the rows that curve up, the step still leads uphill.
            loadings = np.clip(np.nan_to_num(self._loadings), -10, 10)
            usable, is_definite = np.clip(np.nan_to_num(curvatures), 0, 1e10), False
            self.factor = Factor(self._layout, loadings, usable)
        gradient = self._joint.to_effects(self.rows[1] * self._loadings) - self.centres
        self._steps = self.factor.solve(gradient)
        before, self._decrement = self._decrement, np.sum(gradient * self._steps)
        # Rounding ends the search where a tiny decrement stops shrinking.
        is_flat = self._decrement < 1e-19 or before / 4 <= self._decrement < 1e-12
        self.has_converged = is_definite and (self._is_exact or is_flat)
        if self._is_exact and is_definite:
            self.centres = self.centres + self._steps
            self.rows = self._rows_at(self.centres)

    def unfinished(self, lengths: Array) -> Array:
        return np.flatnonzero((lengths > 1e-7) & (not self.has_converged))

    def try_steps(self, rows: Array, lengths: Array) -> Array:
        value = self.rows[0].sum() - np.sum(self.centres**2) / 2
        floor = value - (1e-10 if self._decrement < 1e-6 else 1e-14) * (1 + abs(value))
        there = self._rows_at(trial := self.centres + lengths * self._steps)
        if is_better := there[0].sum() - np.sum(trial**2) / 2 >= floor:
            self.centres, self.rows = trial, there
            self._plan_step()
        return np.array([is_better])


class SparseLaplace(Laplace):
    """At one point; or, if it is exact, at points that differ only in linear coordinates, and so
    share their factor. `joint` and `effects` have a copy of each effect for each of its rows.
    """

    def __init__(
        self, piece: Piece, points: Array, weights: Array, start: Array, is_exact: bool
    ) -> None:
        Integral.__init__(self, piece, points, weights)
        assert isinstance(piece.joint, PredictorJoint)
        self._shared, self._is_exact, n_rows = piece.joint, is_exact, len(piece.rows)
        self._loadings = self._shared.loadings(points[:1])[0]
        rule = _SparseNewton(
            piece, points, weights[:1, None, :n_rows], self._loadings, start, is_exact
        )
        ascend(rule, 1, _MOST_STEPS)
        unless_failed = 1.0 if rule.has_converged else np.nan
        self._centres, self._rows = rule.centres * unless_failed, rule.rows * unless_failed
        self._factor = rule.factor
        terms = self._shared.with_law(self._rows[0], self._centres[:, None])
        self.logs = self.blocks.sum(terms[:, 0])
        volumes = np.log(2 * np.pi) / 2 - self._factor.log_pivots
        self.logs[:, :-1] += np.bincount(self.blocks.of_effect, volumes)
        self.joint = self._shared.unshared()
        self.weights = np.pad(weights[:, :n_rows], ((0, 0), (0, self._loadings.size)))

    @property
    def centres(self) -> Array:
        return self._centres

    @cached_property
    def _pulls(self) -> Array:
        """The covariance of each row's effects with its predictor (m × n)."""
        places, pulls = self._shared.places, np.zeros(self._loadings.shape)
        for a, b in zip(*np.triu_indices(len(places))):
            covariances = self._factor.covariances(places[a], places[b])
            pulls[a] += covariances * self._loadings[b]
            if a != b:
                pulls[b] += covariances * self._loadings[a]
        return pulls

    @cached_property
    def _variances(self) -> Array:
        return np.sum(self._pulls * self._loadings, axis=0)

    @cached_property
    def effects(self) -> Array:  # type: ignore[override]
        axis = self._step * self._pulls / np.sqrt(np.maximum(self._variances, 1e-300))
        row_effects = self._shared.of_rows(self._centres).reshape(len(self.points), 1, -1)
        return row_effects + axis.ravel() * np.array([[0], [1], [-1]])

    @cached_property
    def _moves(self) -> Array:
        shape = len(self.points), *self._loadings.shape
        slopes = self._averaged(self._first[2]) - self._first[2][:, 0]
        return self._factor.solve(self._shared.to_effects(slopes.reshape(shape)))

    def _to_mean(self) -> Array:
        return self._shared.of_rows(self._moves).reshape(len(self.points), -1)

    def effect_moments(self, pairs: Array) -> tuple[Array, Array]:
        means = self._centres if self._is_exact else self._centres + self._moves
        return means, np.tile(self._factor.covariances(*pairs), (len(means), 1))

    def _part_terms(self, units: Units) -> Array:
        """With V the covariance of a part's predictors, g their gradients and W their information:
        ℓ + ½ log|1 − VW| − ½ gᵀ(1 − VW)⁻¹Vg.
        """
        result, slopes, second_derivatives = (
            group_sums(units.of_rows, self._rows[0, :, 0]),
            self._rows[1, :, 0],
            self._factor.second_derivatives,
        )
        n_core = len(self._centres[0]) - self._factor.layout.n_leaves
        afresh = 1e8 + 3e4 * len(second_derivatives) + n_core**3
        for parts, members in units.by_size:
            if (size := members.shape[1]) == 1:
                first_members = members[:, 0]
                spare = np.maximum(
                    1 - second_derivatives[first_members] * self._variances[first_members], 1e-15
                )
                result[:, parts] += (
                    np.log(spare)
                    - slopes[:, first_members] ** 2 * self._variances[first_members] / spare
                ) / 2
            elif size**2 * (size + n_core + 600) > afresh:
                for part, rows in zip(parts, members):
                    result[:, part] = self._loss_without(rows)[:, units.block[part]]
            else:
                for run in runs(len(parts), max(1, _HELD_VALUES // (size * (size + n_core)))):
                    covariances = self._factor.among_rows(members[run])
                    spare = np.eye(size) - covariances * second_derivatives[members[run]][:, None]
                    pulls = np.moveaxis(slopes[:, members[run]], 0, -1)
                    log_determinants, solved = _solved(spare, covariances @ pulls)
                    result[:, parts[run]] += (
                        log_determinants - np.sum(pulls * solved, axis=1).T
                    ) / 2
        return result

    def _loss_without(self, rows: Array) -> Array:
        weights = self.weights.copy()
        weights[:, rows] = 0.0
        given = self.piece, self.points, weights, self._centres[0], self._is_exact
        return self.logs - SparseLaplace(*given).logs


def _solved(matrices: Array, sides: Array) -> tuple[Array, Array]:
    """With their log-determinants. NumPy takes a stack in one call, but factors each twice."""
    if matrices.shape[-1] < _LARGE_MATRIX:
        return np.linalg.slogdet(matrices)[1], np.linalg.solve(matrices, sides)
    solutions = [scipy.linalg.lapack.dgesv(*system) for system in zip(matrices, sides)]
    pivots = np.array([np.diagonal(result[0]) for result in solutions])
    return np.log(np.abs(pivots)).sum(axis=1), np.array([result[2] for result in solutions])
