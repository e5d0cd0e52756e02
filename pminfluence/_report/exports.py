"""A report as CSV, JSON and a DataTree. Later releases may add to these, but not change them."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._fitting.fit import fitted_of
from pminfluence._report.findings import Findings
from pminfluence._report.sentences import estimates_table, headline, sentences, top_cases
from pminfluence._wording import printable

FORMAT_VERSION = 1
_FORMULA_START = re.compile(r"\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _inert(label: Any) -> str:
    text = printable(label)
    return f"'{text}" if _FORMULA_START.match(text) and not _NUMBER.fullmatch(text) else text


def as_csv(table: pd.DataFrame) -> bytes:
    if table.index.dtype.kind not in "biufM":
        table = table.set_axis(pd.Index(map(_inert, table.index), name=table.index.name))
    words = {
        name: own.map(_inert, "ignore") for name, own in table.items() if own.dtype.kind == "O"
    }
    text = table.assign(**words, format_version=FORMAT_VERSION).to_csv(lineterminator="\n")
    # Excel reads UTF-8 only after a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity, so those are null."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else printable(value)


def as_json(content: Mapping[str, Any]) -> str:
    return json.dumps(_plain({"format_version": FORMAT_VERSION, **content}), indent=2)


def summary(found: Findings, table: pd.DataFrame, caveats: Sequence[str]) -> dict[str, Any]:
    fit, main = found.fit, found.main
    top = table.iloc[table.index.get_indexer(top_cases(found, table).index)]
    return {
        "model": fit and "; ".join(fitted_of(fit).description()),
        "params": fit and fit.params.to_dict(),
        "se": fit and fit.se.to_dict(),
        "loglik": fit and fit.loglik,
        "n_cases": fit.n_cases if fit else len(table),
        "dropped": fit.dropped if fit else [],
        "flagged": main.flagged,
        "masked": found.masked,
        "cutoff": main.cutoff,
        "rule": main.rule,
        "params_without": found.refit and found.refit.params.to_dict(),
        "fragile": [
            {"param": f.param, "change": f.change, "cases": f.cases} for f in found.fragile
        ],
        "top_cases": [{"case": c, **row} for c, row in zip(top.index, top.to_dict("records"))],
        "verdict": [headline(found), *sentences(found)],
        "caveats": list(caveats),
    }


def _storable(labels: pd.Index) -> Any:
    """netCDF holds numbers, plain dates and text."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufM":
        return labels.to_numpy()
    return np.array([x if isinstance(x, str) else printable(x) for x in labels], dtype=object)


def _dataset(table: pd.DataFrame, dim: str) -> xr.Dataset:
    columns = {str(name).replace(" ", "_"): (dim, own.to_numpy()) for name, own in table.items()}
    return xr.Dataset(columns, {dim: _storable(table.index)})


def as_datatree(found: Findings, table: pd.DataFrame, caveats: Sequence[str]) -> xr.DataTree:
    attrs = {
        "format_version": FORMAT_VERSION,
        "verdict": "\n".join([headline(found), *sentences(found)]),
        "cutoff": found.main.cutoff,
        "rule": found.main.rule,
        "caveats": "\n".join(caveats),
    }
    groups = {"/": xr.Dataset(attrs=attrs), "cases": _dataset(table, "case")}
    if found.fit:
        groups["estimates"] = _dataset(estimates_table(found), "param")
    if exact := found.exact:
        moves = {n: (("case", "param"), getattr(exact, n).values) for n in ("estimates", "dfbetas")}
        params = _storable(exact.estimates.get_index("param"))
        groups["deletion"] = (
            _dataset(exact.to_dataframe(), "case").assign(moves).assign_coords(param=params)
        )
    return xr.DataTree.from_dict(groups)
