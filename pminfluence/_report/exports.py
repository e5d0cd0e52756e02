"""A report as CSV and JSON. Later releases may add to these, but not change them."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.wording import printable
from pminfluence._report.account import Account

FORMAT_VERSION = 1
_FORMULA_START = re.compile(r"\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _inert(label: Any) -> str:
    text = printable(label)
    return f"'{text}" if _FORMULA_START.match(text) and not _NUMBER.fullmatch(text) else text


def with_groups(account: Account) -> pd.DataFrame:
    columns = {}
    for name, own in account.groups.items():
        if (members := own.main_members) is not None:
            rows = own.table.iloc[members]
            shown = rows.filter(["curvature", "p_value", "flagged", "drives"])
            for key, values in {"group": rows.index, **dict(shown.items())}.items():
                known = pd.Series(values.to_numpy()).where(members >= 0)
                columns[f"{key}[{printable(name)}]"] = known.to_numpy()
    return account.table.assign(**columns)


def as_csv(table: pd.DataFrame) -> bytes:
    if table.index.dtype.kind not in "biufM":
        table = table.set_axis(pd.Index(map(_inert, table.index), name=table.index.name))
    words = {
        name: own.map(_inert, "ignore") for name, own in table.items() if own.dtype.kind == "O"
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


def summary(account: Account) -> dict[str, Any]:
    table, others = account.table, account.alternatives
    top = table.iloc[table.index.get_indexer(account.top.index)]
    top = top.sort_values("curvature", ascending=False, kind="stable")
    return account.facts | {
        "drivers": account.drivers,
        "flagged": account.flagged,
        "masked": account.masked,
        "cutoff": account.cutoff,
        "rule": account.rule,
        "alternatives": None if others is None else others.to_dict("index"),
        "groups": {name: summary(own) for name, own in account.groups.items()},
        "top_cases": [{"case": c, **row} for c, row in zip(top.index, top.to_dict("records"))],
        "verdict": account.verdict,
        "caveats": list(account.caveats),
    }
