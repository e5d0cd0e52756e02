"""Runs of whole blocks that are integrated together, and the units within them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pminfluence._core.arrays import membership
from pminfluence._core.types import Array
from pminfluence._latent.blocks import NARROW, Blocks, is_too_wide
from pminfluence._latent.joint import Joint
from pminfluence._latent.predictor import PredictorJoint

_ROW_NODES = 2**17
"""So many values of a piece stay in the cache."""
_WIDE_EFFECTS = 1500
"""Effects of wide blocks in one piece of the data, whose factors then fit in memory."""


@dataclass(frozen=True, eq=False)
class Units:
    """The rows of one unit in one block are a part, which is deleted from that block."""

    of_row: Array
    unit: Array
    block: Array
    is_whole: Array
    """Marks the parts without which their block is the effects' own law alone."""
    numbers: Array
    """What these units are called in all the data."""

    @cached_property
    def of_rows(self) -> Any:
        return membership(self.of_row, len(self.unit))

    @cached_property
    def of_parts(self) -> Any:
        return membership(self.unit, len(self.numbers))

    @cached_property
    def by_size(self) -> list[tuple[Array, Array]]:
        """The parts of each size that are not whole, and their rows (parts × size)."""
        sizes = np.bincount(self.of_row)
        order, starts = np.argsort(self.of_row, kind="stable"), np.cumsum(sizes) - sizes
        found = []
        for size in np.unique(sizes[~self.is_whole]):
            parts = np.flatnonzero((sizes == size) & ~self.is_whole)
            found.append((parts, order[starts[parts, None] + np.arange(size)]))
        return found


@dataclass(frozen=True, eq=False)
class Piece:
    joint: Joint
    blocks: Blocks
    rows: Array
    effects: Array
    """Those two are places in all the data."""
    clusters: Array | None = None
    """The unit of every row in all the data, unless each is its own."""
    kept: dict[str, Any] = field(default_factory=dict)
    """What an integral has worked out of the piece's pattern, for the next one."""

    @property
    def is_sparse(self) -> bool:
        is_wide = is_too_wide(self.blocks.width, len(self.rows))
        return is_wide and isinstance(self.joint, PredictorJoint)

    @cached_property
    def units(self) -> Units:
        blocks, n_rows = self.blocks, len(self.rows)
        codes = self.rows if self.clusters is None else self.clusters[self.rows]
        size = blocks.count + 1
        keys, of_row = np.unique(codes * size + blocks.of_term[:n_rows], return_inverse=True)
        unit, block = np.divmod(keys, size)
        numbers, unit = np.unique(unit, return_inverse=True)
        others = blocks.of_term[n_rows:][~self.joint.is_effects_law]
        is_alone = np.bincount(np.append(block, others), minlength=size)[block] == 1
        return Units(of_row, unit, block, is_alone & (block < blocks.count), numbers)


def pieces_of(joint: Joint, blocks: Blocks, n_nodes: int) -> list[Piece]:
    whole = Piece(joint, blocks, np.arange(joint.n_rows), np.arange(len(blocks.of_effect)))
    if not isinstance(joint, PredictorJoint):
        return [whole]
    of_row = blocks.of_term[: joint.n_rows]
    counts, widths = np.bincount(of_row, minlength=blocks.count), blocks.sizes
    is_wide = widths > NARROW
    nodes = n_nodes if blocks.width <= NARROW else 2 * np.minimum(widths, NARROW) + 1
    loads = np.where(is_wide, widths / _WIDE_EFFECTS, counts * nodes / _ROW_NODES)
    if loads.sum() <= 2 and (is_wide.all() or not is_wide.any()):
        return [whole]
    order, numbers = np.argsort(widths, kind="stable"), np.empty(blocks.count, int)
    numbers[order] = np.cumsum(loads[order]).astype(int) + is_wide[order]
    rows = np.argsort(numbers[of_row], kind="stable")
    runs = np.split(rows, np.flatnonzero(np.diff(numbers[of_row[rows]])) + 1)
    pieces = []
    for run in runs:
        part, effects = joint.part(run)
        of_effect = np.unique(blocks.of_effect[effects], return_inverse=True)[1]
        piece_blocks = Blocks(np.append(of_effect[part.places[0]], of_effect), of_effect)
        pieces.append(Piece(part, piece_blocks, run, effects))
    return pieces
