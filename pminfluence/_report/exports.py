"""A report as CSV and JSON. Later releases may add to these, but not change them."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import largest
from pminfluence._core.wording import printable
from pminfluence._report.contents import Contents
from pminfluence._results.claim import ClaimInfluence

FORMAT_VERSION = 1
_MOST_CASES = 10
"""That change a claim most. The CSV has them all."""
_FORMULA_START = re.compile(r"\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _inert(label: Any) -> str:
    text = printable(label)
    return f"'{text}" if _FORMULA_START.match(text) and not _NUMBER.fullmatch(text) else text


def with_groups(contents: Contents) -> pd.DataFrame:
    columns = {}
    for name, group in contents.groups.items():
        if (members := group.main_members) is not None:
            rows = group.table.iloc[members]
            shown = rows.filter(["curvature", "p_value", "flagged", "drives", "claim_probability"])
            for key, values in {"group": rows.index, **dict(shown.items())}.items():
                known = pd.Series(values.to_numpy()).where(members >= 0)
                columns[f"{key}[{printable(name)}]"] = known.to_numpy()
    table = contents.table.assign(**columns)
    # A claim's columns come last, so that the others keep their places.
    return table[sorted(table, key=lambda name: name.startswith("claim_probability"))]


def as_csv(table: pd.DataFrame) -> bytes:
    if table.index.dtype.kind not in "biufM":
        table = table.set_axis(pd.Index(map(_inert, table.index), name=table.index.name))
    words = {
        name: column.map(_inert, "ignore")
        for name, column in table.items()
        if column.dtype.kind == "O"
    }
    table = table.assign(**words)
    # Newer columns follow the version, so that the older ones keep their places.
    place = list(table).index("drives") if "drives" in table else table.shape[1]
    table.insert(place, "format_version", FORMAT_VERSION)
    text = table.to_csv(lineterminator="\n")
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
    return json.dumps(plain({"format_version": FORMAT_VERSION, **content}), indent=2)


def _claim(result: ClaimInfluence) -> dict[str, Any]:
    names = "claim", "baseline", "required", "holds", "flips", "fewest", "fewest_probability"
    furthest = result.to_dataframe().iloc[largest(np.abs(result.change.values), _MOST_CASES)]
    rows = furthest[["probability", "mcse", "method"]].to_dict("records")
    return {name: getattr(result, name) for name in (*names, "max_cases")} | {
        "prior_probability": result.prior_probability.to_dict(),
        "top_cases": [{"case": label, **row} for label, row in zip(furthest.index, rows)],
    }


def summary(contents: Contents) -> dict[str, Any]:
    table, others = contents.table, contents.alternatives
    top = table.iloc[table.index.get_indexer(contents.top.index)]
    top = top.sort_values("curvature", ascending=False, kind="stable")
    return contents.facts | {
        "drivers": contents.drivers,
        "flagged": contents.flagged,
        "masked": contents.masked,
        "cutoff": contents.cutoff,
        "rule": contents.rule,
        "alternatives": None if others is None else others.to_dict("index"),
        "groups": {name: summary(group) for name, group in contents.groups.items()},
        "top_cases": [{"case": c, **row} for c, row in zip(top.index, top.to_dict("records"))],
        "claim": contents.claim and _claim(contents.claim),
        "verdict": contents.verdict,
        "caveats": list(contents.caveats),
    }
