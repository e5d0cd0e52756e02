"""The cases that the page lists, with their data and their moves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import largest
from pminfluence._core.layout import data_text
from pminfluence._core.types import Array
from pminfluence._core.wording import clipped, printable
from pminfluence._data.written import padded_width
from pminfluence._fitting.fit import fitted_of
from pminfluence._mode.deletion import intervals_of
from pminfluence._report.findings import Findings
from pminfluence._report.ranks import Rank

MOST_CASES = 1000
"""More would make a slow page, and the rest have no influence to show."""
_MOST_PARAMS = 40
"""With `MOST_CASES`, it keeps a page under its size."""
MOST_COLUMNS = 30
"""More can't be read by scrolling, and make a large page."""
_LONGEST_CELL = 120
"""Free text would otherwise fill the page."""


@dataclass(frozen=True, eq=False)
class Listing:
    positions: Array
    """The cases named, and then those at the top of any measure."""
    estimates: pd.DataFrame
    """The estimate, its standard error or posterior s.d., and the ends of its interval."""
    moves: Array
    """Listed cases × those estimates, in that unit."""
    ways: list[str]
    """"refit", "step", "none"; a posterior's method, or "unsettled"; or "" if not stored."""
    sizes: Array | None
    """The largest move of every case, listed or not."""
    columns: list[str]
    cells: list[list[str] | None]
    """The user's own rows, as text."""
    n_params: int
    ranks: list[int]
    """Of those estimates."""
    ends: Array
    """Listed cases × estimates × 2: the interval without the case, or NaN if it is unknown."""


def listed_positions(table: pd.DataFrame, first: Array, sizes: Array | None) -> Array:
    measures = [
        table[name].to_numpy() for name in ("curvature", "residual", "leverage") if name in table
    ]
    measures += [] if sizes is None else [sizes]
    tops = np.column_stack([largest(np.abs(measure), MOST_CASES) for measure in measures])
    return pd.unique(np.append(first, tops).astype(int))[:MOST_CASES]


def listing_of(found: Findings, table: pd.DataFrame, top: pd.DataFrame) -> Listing:
    section, single = found.section, found.single_moves
    sizes = section.moves.sizes if section else single.sizes if single else None
    first = np.concatenate(
        [table.index.get_indexer(top.index), found.named, list(found.neighbours)]
    )
    if claim := found.claim:
        # The page opens on the first.
        first = np.append(found.positions([*claim.fewest, *claim.flips[:_MOST_PARAMS]]), first)
    if section:
        # Each quantity's furthest mover, which the printed table names.
        first = np.append(first, np.abs(section.moves.moves).argmax(axis=0)[:_MOST_PARAMS])
    positions = listed_positions(table, first, sizes)
    if section:
        estimates, moves = section.table.iloc[:, :4], section.moves.moves[positions]
        ways = np.where(section.moves.is_unsettled, "unsettled", section.moves.methods)[positions]
    else:
        judged = found.estimates()
        estimates = intervals_of(judged["estimate"], judged["se"])
        moves, ways = _at_the_mode(found, positions, len(judged))
    columns, cells = list[str](), list[Any]([None] * len(positions))
    if (data := found.units.table) is not None:
        columns, cells = rows_as_text(data.iloc[positions, shown_columns(found, data)])
    kept = most_moved(moves, found.ranks)
    ends = np.full((len(positions), len(kept), 2), np.nan)
    if section:
        judged, summary = section.moves.quantities, section.moves.summary
        for k, end in enumerate((summary.low, summary.high)):
            ends[..., k] = judged.means[kept] + end[np.ix_(positions, kept)] * judged.scales[kept]
        ends[section.moves.has_rough_interval[positions]] = np.nan
    return Listing(
        positions=positions,
        estimates=estimates.iloc[kept],
        moves=moves[:, kept],
        ways=ways.tolist(),
        sizes=sizes,
        columns=columns,
        cells=cells,
        n_params=len(estimates),
        ranks=found.ranks[kept].tolist(),
        ends=ends,
    )


def _at_the_mode(found: Findings, positions: Array, n_params: int) -> tuple[Array, Array]:
    """The moves of shared effects are known for the drivers alone."""
    moves, drivers = np.full((len(positions), n_params), np.nan), found.drivers
    if found.single_moves is None:
        return moves, np.full(len(positions), "")
    single_moves, is_refit = found.single_moves.of(positions)
    moves[:, : single_moves.shape[1]] = single_moves
    places = pd.Index(drivers.positions).get_indexer(positions)
    moves[places >= 0, : drivers.moves.shape[1]] = drivers.moves[places[places >= 0]]
    is_lost = np.isnan(single_moves).all(axis=1)
    return moves, np.select([is_lost & is_refit, is_lost, is_refit], ["none", "", "refit"], "step")


def most_moved(moves: Array, ranks: Array) -> Array:
    """The columns that the first cases move most, a few that were asked for, and then those that
    any case moves most.
    """
    sizes = np.nan_to_num(np.abs(moves))
    by_size = largest(sizes.max(axis=0, initial=0), len(ranks))
    asked = by_size[ranks[by_size] == Rank.ASKED][: _MOST_PARAMS // 4]
    order = np.concatenate([sizes[:20].argmax(axis=1), asked, by_size])
    return np.sort(pd.unique(order)[:_MOST_PARAMS])


def shown_columns(found: Findings, data: pd.DataFrame) -> Array:
    """Their places. Where some must be left out, the model's own come first."""
    if data.shape[1] <= MOST_COLUMNS:
        return np.arange(data.shape[1])
    sampled = found.section and found.section.draws.posterior.sampled
    is_unused = np.zeros(data.shape[1], bool)
    if fit := found.fit or found.set_aside:
        is_unused = data.columns.isin(fitted_of(fit).other_columns().columns)
    elif sampled:
        is_unused = data.columns.isin(sampled.observed_model.other_columns().columns)
    return np.argsort(is_unused, kind="stable")[:MOST_COLUMNS]


def rows_as_text(rows: pd.DataFrame) -> tuple[list[str], list[Any]]:
    by_column = [_as_text(rows, j) for j in range(rows.shape[1])]
    cells: list[Any] = [list(row) for row in zip(*by_column)]
    return list(map(printable, rows.columns)), cells or [None] * len(rows)


def _as_text(rows: pd.DataFrame, j: int) -> list[str]:
    """Cell by cell, a float32 would become a float64 with digits that the data never had."""
    column = rows.iloc[:, j]
    is_single = str(column.dtype).lower().startswith(("float32", "float16", "float["))
    values = column.to_numpy("float32", na_value=np.nan) if is_single else column.tolist()
    texts, width = map(data_text, values), padded_width(rows, column.name)
    return [clipped(text.zfill(width * text.isdecimal()), _LONGEST_CELL) for text in texts]
