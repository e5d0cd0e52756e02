"""The conditional covariance of many crossed or nested effects, by a Schur complement.

The effects of the largest grouping, the *leaves*, are eliminated group by group. That leaves a
dense matrix for the others, the *core*.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from pminfluence._core.errors import NotIntegrableError
from pminfluence._core.types import Array
from pminfluence._latent.blocks import Blocks
from pminfluence._latent.predictor import PredictorJoint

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
            "for their number times all. Leave out a grouping or a slope, or fit part of the data."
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

    def solve(self, first_derivatives: Array) -> Array:
        """For each row of `slopes`."""
        layout = self.layout
        ordered = first_derivatives[:, layout.order].T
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
