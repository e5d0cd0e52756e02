"""A stored report's listing; or, of a format that has none, as much as its other groups give."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._mode.deletion import intervals_of
from pminfluence._report.listing import Listing, listed_positions, most_moved, rows_as_text
from pminfluence._report.ranks import Rank
from pminfluence._report.storage import LISTED_TEXT


def stored_listing(
    tree: xr.DataTree,
    page: dict[str, Any],
    table: pd.DataFrame,
    estimates: pd.DataFrame | None,
    posterior: pd.DataFrame | None,
    rows: pd.DataFrame | None,
) -> Listing:
    if tree.attrs["format_version"] >= 3:
        listing = tree.children["listing"].to_dataset(inherit=False)
        older = _lacking_before_format_7(listing["moves"].shape)
        return Listing(
            ranks=listing["rank"].values.tolist() if "rank" in listing else older["ranks"],
            ends=listing["ends"].values if "ends" in listing else older["ends"],
            positions=listing["position"].values,
            estimates=pd.DataFrame(listing["estimates"].values, listing["param"].values.tolist()),
            moves=listing["moves"].values,
            sizes=listing["largest_move"].values if "largest_move" in listing else None,
            **{name: page["listing"][name] for name in LISTED_TEXT},
        )
    sizes = table["posterior_move"].to_numpy() if "posterior_move" in table else None
    first = np.concatenate([page["top"]["rows"], page["drivers"], page["flagged"], page["masked"]])
    positions = listed_positions(table, first, sizes)
    labels, group = table.index[positions], "deletion"
    if posterior is not None:
        intervals, group = posterior.iloc[:, :4], "posterior_deletion"
    elif estimates is not None:
        intervals = intervals_of(estimates["estimate"], estimates["se"])
    else:
        intervals = pd.DataFrame(columns=range(4), dtype=float)
    moves, ways = np.full((len(labels), len(intervals)), np.nan), pd.Series("", labels, object)
    if group in tree.children:
        known = -tree[group]["dfbetas"].to_pandas()
        moves = known.reindex(index=labels, columns=intervals.index).to_numpy()
        how = np.where(known.isna().all(axis=1), "none", "refit")
        if posterior is not None:
            is_open = known.index.isin(page["facts"].get("unsettled") or [])
            how = np.where(is_open, "unsettled", np.asarray(tree[group]["method"]))
        ways = pd.Series(how, known.index, object).reindex(labels, fill_value="")
    columns, cells = ([], []) if rows is None else rows_as_text(rows)
    places = [-1] * len(labels) if rows is None else rows.index.get_indexer(labels)
    kept = (
        most_moved(moves, np.full(len(intervals), Rank.OTHER))
        if len(intervals)
        else np.zeros(0, int)
    )
    return Listing(
        positions=positions,
        estimates=intervals.iloc[kept],
        moves=moves[:, kept],
        ways=ways.tolist(),
        sizes=sizes,
        columns=columns,
        cells=[cells[i] if i >= 0 else None for i in places],
        n_params=len(intervals),
        **_lacking_before_format_7((len(labels), len(kept))),
    )


def _lacking_before_format_7(shape: tuple[int, ...]) -> dict[str, Any]:
    return {"ranks": [Rank.OTHER] * shape[1], "ends": np.full((*shape, 2), np.nan)}
