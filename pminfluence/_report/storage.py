"""A report as a DataTree, from which it can be read again."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.layout import missing_as_nan
from pminfluence._core.types import Array
from pminfluence._core.wording import printable
from pminfluence._report.checksums import sealed, with_checksums
from pminfluence._report.contents import Contents
from pminfluence._report.exports import plain
from pminfluence._report.listing import Listing
from pminfluence._results.claim import ClaimInfluence, plain_data
from pminfluence._results.result import result_table

FORMAT_VERSION = 7
"""Format 6 has no claim, no weights for the sentences, and no ranks or intervals in `listing`.
Format 5 has no checksums, and no members for the clusters of `by=`.
Format 4 has one group for each row, and only the means without a case. Format 3 also doesn't
name the leading grouping, format 2 lacks the group `listing`, and format 1 `alternatives`,
`pictures` and `page`."""
LISTED_TEXT = ("ways", "columns", "cells", "n_params")
POSTERIOR_COLUMNS = {"mean": "mean", "sd": "sd", "2.5%": "lower", "97.5%": "upper"}
POSTERIOR_COLUMNS |= {"robust se": "robust_se", "prior pull": "prior_sensitivity"}
_LISTS = ("drivers", "flagged", "masked")


def _storable(labels: pd.Index) -> Any:
    """netCDF holds numbers, plain dates and text."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufM":
        return labels.to_numpy()
    return np.array(
        [x if isinstance(x, str) and "\0" not in x else printable(x) for x in labels], dtype=object
    )


def _dataset(table: pd.DataFrame, dim: str) -> xr.Dataset:
    columns = {
        str(name).replace(" ", "_"): (dim, column.to_numpy()) for name, column in table.items()
    }
    return xr.Dataset(columns, {dim: _storable(table.index)})


def as_datatree(contents: Contents) -> xr.DataTree:
    tree = _tree_of_units(contents)
    for number, part in enumerate(contents.groups.values(), 1):
        tree[f"groups/grouping_{number}"] = _tree_of_units(part)
    return with_checksums(tree)


def as_netcdf(contents: Contents) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        as_datatree(contents).to_netcdf(path := Path(folder, "report.nc"), engine="h5netcdf")
        return sealed(path.read_bytes())


def _tree_of_units(contents: Contents) -> xr.DataTree:
    attrs = {
        "format_version": FORMAT_VERSION,
        "verdict": "\n".join(contents.verdict),
        "cutoff": contents.cutoff,
        "rule": contents.rule,
        "caveats": "\n".join(contents.caveats),
    }
    groups = {"/": xr.Dataset(attrs=attrs), "cases": _dataset(contents.table, "case")}
    if (members := contents.members) is not None:
        groups["members"] = xr.Dataset({"group": (("row", "membership")[: members.ndim], members)})
    if contents.estimates is not None:
        groups["estimates"] = _dataset(pd.concat([contents.estimates, contents.effects]), "param")
    if contents.posterior is not None:
        groups["means"] = _dataset(contents.posterior.rename(columns=POSTERIOR_COLUMNS), "param")
    for name in ("deletion", "posterior_deletion"):
        if (deletion := getattr(contents, name)) is not None:
            labels = {dim: _storable(deletion.get_index(dim)) for dim in deletion.dims}
            groups[name] = deletion.assign_coords(labels)
    if contents.alternatives is not None and len(contents.alternatives):
        groups["alternatives"] = _dataset(contents.alternatives, "errors")
    groups["pictures"], pictures = _stored_pictures(contents)
    groups["listing"] = _stored_listing(contents.listing)
    page = {
        "listing": {name: getattr(contents.listing, name) for name in LISTED_TEXT},
        **{name: _positions(contents.table, getattr(contents, name)) for name in _LISTS},
        **{name: getattr(contents, name) for name in ("description", "is_clean", "rows_are_cut")},
        "leading_grouping": contents.leading_grouping,
        "verdict": contents.verdict,
        "origin": contents.origin._replace(is_stored=False)._asdict(),
        "title": contents.title,
        "weights": contents.weights,
        "detail_caveats": contents.detail_caveats,
        "caveats": contents.caveats,
        "columns": list(contents.table),
        "top": _stored_rows(contents.top, contents.table),
        "rows": None if contents.rows is None else _stored_rows(contents.rows, contents.table),
        "has_alternatives": contents.alternatives is not None,
        "facts": plain(contents.facts),
        "pictures": pictures,
        "groups": list(contents.groups),
        "n_effects": 0 if contents.effects is None else len(contents.effects),
    }
    if contents.claim:
        groups["claim"], page["claim"] = _stored_claim(contents.claim, contents.table)
    groups["page"] = xr.Dataset({"json": ((), np.array(json.dumps(page), dtype=object))})
    return xr.DataTree.from_dict(groups)


def _stored_claim(result: ClaimInfluence, table: pd.DataFrame) -> tuple[xr.Dataset, dict[str, Any]]:
    facts = plain_data(result)
    by_case, by_prior = pd.DataFrame(facts.pop("columns"), table.index), facts.pop("by_prior")
    names = "claim", "baseline", "required"
    dataset = _dataset(by_case, "case").assign_attrs({name: facts[name] for name in names})
    return dataset, facts | {"by_prior": by_prior.to_dict(), "caveats": result.caveats}


def _stored_listing(listing: Listing) -> xr.Dataset:
    content = {
        "position": ("listed", listing.positions),
        "estimates": (("param", "figure"), listing.estimates.to_numpy()),
        "moves": (("listed", "param"), listing.moves),
        "ends": (("listed", "param", "end"), listing.ends),
        "rank": ("param", np.array(listing.ranks, int)),
    }
    if listing.sizes is not None:
        content["largest_move"] = ("case", listing.sizes)
    return xr.Dataset(content, {"param": _storable(listing.estimates.index)})


def _positions(table: pd.DataFrame, labels: Any) -> list[int]:
    return table.index.get_indexer(pd.Index(labels, tupleize_cols=False)).tolist()


def _stored_rows(frame: pd.DataFrame, table: pd.DataFrame) -> dict[str, Any]:
    cells = [
        [cell if isinstance(cell, float) else plain(missing_as_nan(cell)) for cell in row]
        for row in frame.itertuples(False, None)
    ]
    rows = _positions(table, frame.index)
    return {"rows": rows, "columns": list(map(printable, frame.columns)), "cells": cells}


def _stored_pictures(contents: Contents) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """The columns that the table lacks, and what each picture is made of."""
    table, extra, pictures = contents.table, dict[str, Any](), []

    def place(values: Array) -> str:
        for name in table:
            if np.array_equal(table[name], values, equal_nan=True):
                return name
        extra[name := f"values_{len(extra)}"] = ("case", values)
        return name

    for results, caption in contents.pictures:
        parts = []
        for result, per_case in zip(results, map(result_table, results)):
            wanted = [
                n
                for n in dict.fromkeys([per_case.measure, per_case.judged, "mcse"])
                if n in per_case.columns
            ]
            parts.append(
                {name: getattr(per_case, name) for name in ("title", "judged", "signed")}
                | {"columns": {name: place(per_case.columns[name]) for name in wanted}}
                | {"cutoff": result.cutoff, "flagged": _positions(table, result.flagged)}
                | {"is_clustered": per_case.units.clusters.codes is not None}
            )
        pictures.append({"caption": caption, "parts": parts})
    return xr.Dataset(extra), pictures
