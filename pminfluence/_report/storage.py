"""A report as CSV, JSON and a DataTree, from which it can be read again."""

import hashlib
import json
import math
import re
import tempfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array, largest
from pminfluence._core.wording import missing_as_nan, printable
from pminfluence._report.record import Moves, Record
from pminfluence._results.claim import ClaimInfluence, plain_data

# A report as CSV and JSON. A key may be added, but any other change takes a new version.

TEXT_VERSION = 2
"""Of CSV and JSON. Version 1 had the column `cook`."""
_MOST_CASES = 10
"""That change a claim most. The CSV has them all."""
_FACTS = (
    *("model", "params", "se", "loglik", "n_cases", "dropped", "params_without", "fragile"),
    *("handful", "borderline", "posterior", "mode_drivers", "unsettled", "neighbours", "priors"),
    "likelihood",
)
_FORMULA_START = re.compile(r"\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _inert(label: Any) -> str:
    text = printable(label)
    return f"'{text}" if _FORMULA_START.match(text) and not _NUMBER.fullmatch(text) else text


def with_groups(record: Record) -> pd.DataFrame:
    columns = {}
    for name, group in record.groups.items():
        if (members := group.main_members) is not None:
            rows = group.table.iloc[members]
            shown = rows.filter(["curvature", "p_value", "flagged", "drives", "claim_probability"])
            for key, values in {"group": rows.index, **dict(shown.items())}.items():
                known = pd.Series(values.to_numpy()).where(members >= 0)
                columns[f"{key}[{printable(name)}]"] = known.to_numpy()
    return record.table.assign(**columns)


def as_csv(table: pd.DataFrame) -> bytes:
    if table.index.dtype.kind not in "biufM":
        table = table.set_axis(pd.Index(map(_inert, table.index), name=table.index.name))
    words = {
        name: column.map(_inert, "ignore")
        for name, column in table.items()
        if column.dtype.kind == "O"
    }
    table = table.assign(**words)
    text = table.assign(format_version=TEXT_VERSION).to_csv(lineterminator="\n")
    # Excel reads UTF-8 only after a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def plain(value: Any) -> Any:
    """JSON has no NaN and no infinity, so those are null."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else printable(value)


def as_json(content: Mapping[str, Any]) -> str:
    return json.dumps(plain({"format_version": TEXT_VERSION, **content}), indent=2)


def _claim(result: ClaimInfluence) -> dict[str, Any]:
    names = "claim", "baseline", "required", "holds", "flips", "fewest", "fewest_probability"
    furthest = result.to_dataframe().iloc[largest(np.abs(result.change.values), _MOST_CASES)]
    rows = furthest[["probability", "mcse", "method"]].to_dict("records")
    return {name: getattr(result, name) for name in (*names, "max_cases")} | {
        **{
            name: getattr(result, name).to_dict()
            for name in ("prior_probability", "prior_tipping", "likelihood_probability")
        },
        "top_cases": [{"case": label, **row} for label, row in zip(furthest.index, rows)],
    }


def summary(record: Record) -> dict[str, Any]:
    table, others = record.table, record.alternatives
    top = table.iloc[table.index.get_indexer(record.top.index)]
    top = top.sort_values("curvature", ascending=False, kind="stable")
    # A key whose figure was not computed is null.
    return (
        dict.fromkeys(_FACTS)
        | {"masked": record.masked}
        | record.facts
        | {
            "drivers": record.drivers,
            "flagged": record.flagged,
            "cutoff": record.cutoff,
            "rule": record.rule,
            "alternatives": None if others is None else others.to_dict("index"),
            "groups": {name: summary(group) for name, group in record.groups.items()},
            "top_cases": [{"case": c, **row} for c, row in zip(top.index, top.to_dict("records"))],
            "claim": record.claim and _claim(record.claim),
            "checks": record.checks.to_dict("index"),
            "verdict": record.verdict,
            "caveats": list(record.caveats),
        }
    )


# Two guards of a stored report against damage. A seal after the end of the HDF5 data covers the
# whole file. It is checked before HDF5 parses that, since a damaged file can make it hang, and
# other programs pass over it. And each variable has its own checksum, which also serves in a file
# that xarray wrote.

_MARK = b"\npminfluence sha256 "
_SEAL_LENGTH = len(_MARK) + 64
_CHECKSUM = "crc32"


def sealed(content: bytes) -> bytes:
    return content + _MARK + hashlib.sha256(content).hexdigest().encode()


def is_seal_broken(content: bytes) -> bool:
    """A file that never had a seal ends where its HDF5 data do."""
    if (
        _MARK in content[-2 * _SEAL_LENGTH :]
        or len(content) - _end_of_data(content) == _SEAL_LENGTH
    ):
        return content != sealed(content[:-_SEAL_LENGTH])
    return False


def _end_of_data(content: bytes) -> int:
    """From the superblock, in which its place depends on the version."""
    start = {b"\0": 40, b"\1": 44}.get(content[8:9], 28)
    return int.from_bytes(content[start : start + 8], "little")


def _checksum(values: xr.Variable) -> str:
    """Of what survives netCDF, which changes some types."""
    if values.dtype.kind in "OUT":
        content = "\n".join(map(str, values.values.ravel())).encode(errors="replace")
    else:
        numbers = values.values.astype("datetime64[s]" if values.dtype.kind == "M" else float)
        content = np.nan_to_num(numbers.astype(float), nan=-1.5e308).tobytes()
    return f"{zlib.crc32(content):08x}"


def with_checksums(tree: xr.DataTree) -> xr.DataTree:
    tree = tree.copy()
    for node in tree.subtree:
        for values in node.variables.values():
            values.attrs = {**values.attrs, _CHECKSUM: _checksum(values)}
    return tree


def changed_variables(tree: xr.DataTree) -> list[str]:
    return [
        str(name)
        for node in tree.subtree
        for name, values in node.variables.items()
        if _CHECKSUM in values.attrs and values.attrs[_CHECKSUM] != _checksum(values)
    ]


# A report as a DataTree, from which it can be read again.

FORMAT_VERSION = 8
"""`reading` says what the earlier ones lack."""
PLAIN_FIELDS = (
    *("title", "description", "verdict", "weights", "has_checklist", "is_clean", "is_clustered"),
    *("leading_grouping", "rows_are_cut"),
)
POSTERIOR_COLUMNS = {"mean": "mean", "sd": "sd", "2.5%": "lower", "97.5%": "upper"}
POSTERIOR_COLUMNS |= {"robust se": "robust_se", "prior pull": "prior_sensitivity"}
_LISTS = ("drivers", "flagged", "masked")


def _storable(labels: pd.Index) -> Any:
    """netCDF holds numbers, plain dates and text."""
    if (values := np.asarray(labels)).dtype.kind in "iufM":
        return values
    return np.array(
        [x if isinstance(x, str) and "\0" not in x else printable(x) for x in labels], dtype=object
    )


def _dataset(table: pd.DataFrame, dim: str) -> xr.Dataset:
    columns = {
        str(name).replace(" ", "_"): (dim, column.to_numpy()) for name, column in table.items()
    }
    return xr.Dataset(columns, {dim: _storable(table.index)})


def as_datatree(record: Record) -> xr.DataTree:
    tree = _tree_of_units(record)
    for number, part in enumerate(record.groups.values(), 1):
        tree[f"groups/grouping_{number}"] = _tree_of_units(part)
    return with_checksums(tree)


def as_netcdf(record: Record) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        as_datatree(record).to_netcdf(path := Path(folder, "report.nc"), engine="h5netcdf")
        return sealed(path.read_bytes())


def _tree_of_units(record: Record) -> xr.DataTree:
    attrs = {
        "format_version": FORMAT_VERSION,
        "verdict": "\n".join(record.verdict),
        "cutoff": record.cutoff,
        "rule": record.rule,
        "caveats": "\n".join(record.caveats),
    }
    groups = {"/": xr.Dataset(attrs=attrs), "cases": _dataset(record.table, "case")}
    groups["checks"] = _dataset(record.checks, "check")
    if (members := record.members) is not None:
        groups["members"] = xr.Dataset({"group": (("row", "membership")[: members.ndim], members)})
    if record.estimates is not None:
        groups["estimates"] = _dataset(pd.concat([record.estimates, record.effects]), "param")
    if record.posterior is not None:
        groups["means"] = _dataset(record.posterior.rename(columns=POSTERIOR_COLUMNS), "param")
    for name in ("deletion", "posterior_deletion"):
        if (deletion := getattr(record, name)) is not None:
            labels = {dim: _storable(deletion.get_index(dim)) for dim in deletion.dims}
            groups[name] = deletion.assign_coords(labels)
    if record.alternatives is not None and len(record.alternatives):
        groups["alternatives"] = _dataset(record.alternatives, "errors")
    groups["pictures"], pictures = _stored_pictures(record)
    groups["listing"] = _stored_listing(record.moves)
    groups |= {f"tried_{name}": _stored_listing(x.moves) for name, x in record.tried.items()}
    page = {
        **{
            name: getattr(record, name)
            for name in (*PLAIN_FIELDS, "noun", "caveats", "detail_caveats")
        },
        **{name: _positions(record.table, getattr(record, name)) for name in _LISTS},
        "listing": {
            "ways": record.moves.ways.tolist(),
            "columns": record.columns,
            "cells": record.cells,
            "n_params": record.n_estimates,
        },
        "tried": {
            name: {"wordings": x.wordings, "ways": x.moves.ways.tolist(), "chances": x.chances}
            for name, x in record.tried.items()
        },
        "origin": record.origin._replace(is_stored=False)._asdict(),
        "columns": list(record.table),
        "top": _stored_rows(record.top, record.table),
        "rows": None if record.rows is None else _stored_rows(record.rows, record.table),
        "has_alternatives": record.alternatives is not None,
        "facts": plain(record.facts),
        "pictures": pictures,
        "groups": list(record.groups),
        "n_effects": 0 if record.effects is None else len(record.effects),
    }
    if record.claim:
        groups["claim"], page["claim"] = _stored_claim(record.claim, record.table)
    groups["page"] = xr.Dataset({"json": ((), np.array(json.dumps(page), dtype=object))})
    return xr.DataTree.from_dict(groups)


def _stored_claim(result: ClaimInfluence, table: pd.DataFrame) -> tuple[xr.Dataset, dict[str, Any]]:
    facts = plain_data(result)
    by_case = pd.DataFrame(facts.pop("columns"), table.index)
    names = "claim", "baseline", "required"
    dataset = _dataset(by_case, "case").assign_attrs({name: facts[name] for name in names})
    return dataset, facts | {"assumptions": asdict(facts["assumptions"]), "caveats": result.caveats}


def _stored_listing(listing: Moves) -> xr.Dataset:
    content = {
        "position": ("listed", listing.positions),
        "estimates": (("param", "figure"), listing.estimates.to_numpy()),
        **{
            name: (("listed", "param"), getattr(listing, name))
            for name in ("moves", "errors", "text_errors", "crossings")
        },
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


def _stored_pictures(record: Record) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """The columns that the table lacks, and what each picture is made of."""
    table, extra, pictures = record.table, dict[str, Any](), []

    def place(values: Array) -> str:
        for name in table:
            if np.array_equal(table[name], values, equal_nan=True):
                return name
        extra[name := f"values_{len(extra)}"] = ("case", values)
        return name

    for measure, caption, values, cutoff, against in record.pictures:
        columns = [place(x) for x in (values, against) if x is not None]
        pictures.append(
            {"measure": measure, "caption": caption, "cutoff": cutoff, "columns": columns}
        )
    return xr.Dataset(extra), pictures
