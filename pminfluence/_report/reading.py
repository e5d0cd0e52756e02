"""`read_report`."""

import contextlib
import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import largest
from pminfluence._core.errors import InputError
from pminfluence._core.notes import report_notes
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array
from pminfluence._core.wording import printable, quoted
from pminfluence._data.posterior_trees import opened
from pminfluence._report.checksums import changed_variables, is_seal_broken
from pminfluence._report.contents import CAPTIONS, Contents, Origin, Picture, moves_text
from pminfluence._report.report import Report
from pminfluence._report.sentences import Weight
from pminfluence._report.storage import FORMAT_VERSION, POSTERIOR_COLUMNS
from pminfluence._report.stored_listing import stored_listing
from pminfluence._results.claim import ClaimInfluence, claim_result
from pminfluence._results.result import CaseResult, ResultTable
from pminfluence._results.units import Clusters, Units

_WRITER = "report.to_netcdf(path)"


@keeps_settings
def read_report(path: str | os.PathLike[str] | xr.DataTree) -> Report:
    """Open a report that ``report.to_netcdf(path)`` stored.

    Parameters
    ----------
    path : path or DataTree

    Returns
    -------
    Report
        With its table, sentences and page, and no ``fit``. Labels other than numbers and plain
        dates come back as text.

    Raises
    ------
    InputError
        If the file has changed since it was stored.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.diagnose(fit, random_seed=1, progressbar=False).to_netcdf("report.nc")
    >>> pmi.read_report("report.nc").drivers
    [16]
    """
    tree = path if isinstance(path, xr.DataTree) else _verified(path)
    version = tree.attrs.get("format_version")
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"This report was stored in format {version}, and this release reads formats up to "
            f"{FORMAT_VERSION}. Upgrade pminfluence."
        )
    try:
        return Report(_contents(tree), None)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"That is no stored report, or not all of one. Store one by {_WRITER}."
        ) from error


def _verified(path: str | os.PathLike[str]) -> xr.DataTree:
    changed = InputError(
        f"{quoted([path])} has changed since it was stored, so its figures can't be trusted. Use "
        "another copy, or run diagnose again."
    )
    # `opened` says why a file can't be read.
    with contextlib.suppress(OSError, TypeError):
        if is_seal_broken(Path(path).expanduser().read_bytes()):
            raise changed
    if changed_variables(tree := opened(path, _WRITER)):
        raise changed
    return tree


def _frame(tree: xr.DataTree, group: str, dim: str, columns: Any = None) -> pd.DataFrame:
    data = tree.children[group].to_dataset(inherit=False)
    labels = data[dim].values
    kind = object if labels.dtype.kind in "OUT" and dim != "param" else None
    index = pd.Index(labels.tolist() if labels.dtype.kind in "OUT" else labels, kind, name=dim)
    names = [name for name in columns or data.data_vars if name in data.data_vars]
    return pd.DataFrame({name: data[name].values for name in names}, index)


def _dataset(tree: xr.DataTree, group: str) -> xr.Dataset | None:
    return tree[group].to_dataset() if group in tree.children else None


def _posterior(tree: xr.DataTree) -> pd.DataFrame | None:
    if "means" not in tree.children:
        return None
    shown = {stored: name for name, stored in POSTERIOR_COLUMNS.items()}
    return _frame(tree, "means", "param", list(shown)).rename(columns=shown)


def _contents(tree: xr.DataTree) -> Contents:
    deletion = _dataset(tree, "deletion")
    estimates = alternatives = None
    if "estimates" in tree.children:
        names = ["estimate", "se", "without", "se_without", "move_in_se"]
        estimates = _frame(tree, "estimates", "param", names)
        estimates.columns = estimates.columns.str.replace("_", " ")
    if tree.attrs["format_version"] == 1:
        page = _page_of_format_1(tree, estimates, deletion)
    else:
        page = json.loads(tree["page"]["json"].item())
    table, effects = _frame(tree, "cases", "case", page["columns"]), None
    if estimates is not None and (count := page.get("n_effects")):
        estimates, effects = estimates[:-count], estimates[-count:][["estimate", "se"]]
    if "alternatives" in tree.children:
        alternatives = _frame(tree, "alternatives", "errors", ["bic", "n_flagged", "largest_move"])
    elif page["has_alternatives"]:
        alternatives = pd.DataFrame(columns=["bic", "n_flagged", "largest_move"])
    columns = {name: column.to_numpy() for name, column in table.items()}
    if "pictures" in tree.children:
        columns |= {name: picture.values for name, picture in tree["pictures"].data_vars.items()}

    def rows(stored: dict[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(stored["cells"], table.index[stored["rows"]], stored["columns"])

    older = {"model": "model" if "means" in tree.children else "fit"}
    named = page["rows"] and rows(page["rows"])
    return Contents(
        listing=stored_listing(tree, page, table, estimates, _posterior(tree), named),
        title=page.get("title", next(iter(page["description"]), "")),
        description=page["description"],
        verdict=page["verdict"],
        weights=page.get("weights", [Weight.REMARK] * (len(page["verdict"]) - 1)),
        detail_caveats=tuple(page.get("detail_caveats", ())),
        origin=Origin(**page.get("origin", older))._replace(is_stored=True),
        claim=_claim(tree, page, table.index) if "claim" in page else None,
        caveats=tuple(page["caveats"]),
        is_clean=page["is_clean"],
        leading_grouping=_leading_grouping(page),
        cutoff=float(tree.attrs["cutoff"]),
        rule=tree.attrs["rule"],
        drivers=table.index[page["drivers"]].tolist(),
        flagged=table.index[page["flagged"]].tolist(),
        masked=table.index[page["masked"]].tolist(),
        table=table,
        top=rows(page["top"]),
        estimates=estimates,
        alternatives=alternatives,
        deletion=deletion,
        rows=named,
        rows_are_cut=page["rows_are_cut"],
        facts=page["facts"],
        effects=effects,
        posterior=_posterior(tree),
        posterior_deletion=_dataset(tree, "posterior_deletion"),
        members=np.asarray(tree["members"]["group"]) if "members" in tree.children else None,
        groups={
            name: _contents(tree["groups"].children[f"grouping_{number}"])
            for number, name in enumerate(page.get("groups", ()), 1)
        },
        pictures=[
            Picture(
                tuple(_drawn(part, table.index, columns) for part in picture["parts"]),
                picture["caption"],
            )
            for picture in page["pictures"]
        ],
    )


def _claim(tree: xr.DataTree, page: dict[str, Any], labels: pd.Index) -> ClaimInfluence:
    facts, has_groups = dict(page["claim"]), "members" in tree.children
    caveats, facts["by_prior"] = facts.pop("caveats"), pd.Series(facts["by_prior"], dtype=float)
    clusters = Clusters(np.asarray(tree["members"]["group"]) if has_groups else None)
    units = Units(labels, np.ones(len(labels), bool), None, clusters, has_groups)
    columns = {name: column.to_numpy() for name, column in _frame(tree, "claim", "case").items()}
    return replace(claim_result(units=units, columns=columns, **facts), caveats=tuple(caveats))


def _leading_grouping(page: dict[str, Any]) -> str | None:
    if "leading_grouping" in page:
        return page["leading_grouping"]
    # Formats 2 and 3 kept it only as the opening of their headline, whose words are fixed there.
    openings = {name: f"By {printable(name)}:" for name in page.get("groups", ())}
    return next((n for n, text in openings.items() if page["verdict"][0].startswith(text)), None)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Drawn(CaseResult):
    """As much of a result as its picture needs."""

    per_case: ResultTable

    def _result_table(self) -> ResultTable:
        return self.per_case


def _drawn(part: dict[str, Any], labels: pd.Index, stored: dict[str, Array]) -> CaseResult:
    clusters = Clusters(np.arange(len(labels)) if part["is_clustered"] else None)
    units = Units(labels, np.ones(len(labels), dtype=bool), None, clusters)
    columns = {name: stored[place] for name, place in part["columns"].items()}
    return _Drawn(
        per_case=ResultTable(
            part["title"], units, columns, next(iter(columns)), part["judged"], part["signed"]
        ),
        cutoff=part["cutoff"],
        flagged=labels[part["flagged"]].tolist(),
        rule="",
        p_value=None,
        n_failed=0,
        caveats=(),
        _title=part["title"],
        _units=units,
        _judged=part["judged"],
    )


def _page_of_format_1(
    tree: xr.DataTree, estimates: pd.DataFrame | None, deletion: xr.Dataset | None
) -> dict[str, Any]:
    table = _frame(tree, "cases", "case")
    order = largest(table["curvature"].to_numpy(), len(table))
    marks = table.reindex(columns=["flagged", "masked"], fill_value=False).to_numpy(bool)[order]
    flagged, masked = order[marks[:, 0]].tolist(), order[marks[:, 1]].tolist()
    shown = [name for name in ("curvature", "p_value", "residual", "leverage") if name in table]
    rows, drivers = order[:10], []
    top = table.iloc[rows][shown]
    if deletion is not None:
        rows, moves = (
            table.index.get_indexer(deletion["case"].values),
            -deletion["dfbetas"].to_pandas(),
        )
        sizes = moves.abs().max(axis=1, skipna=False).fillna(np.inf).to_numpy()
        drivers = rows[largest(sizes, int(np.sum(sizes >= 1)))].tolist()
        top = table.iloc[rows][shown]
        top["moves without it (se)"] = [moves_text(move) for _, move in moves.iterrows()]
    top = top.iloc[by_size := largest(top["curvature"].to_numpy(), 15)]

    def picture(name: str) -> dict[str, Any]:
        is_judged = name == "curvature" and "direction" not in tree.attrs["rule"]
        part = {"title": name.capitalize(), "judged": name, "signed": False, "is_clustered": False}
        part |= {"columns": {name: name}, "flagged": flagged}
        part |= {"cutoff": float(tree.attrs["cutoff"]) if is_judged else np.nan}
        return {"caption": CAPTIONS[name], "parts": [part]}

    def column(name: str) -> Any:
        return estimates[name].to_dict() if estimates is not None and name in estimates else None

    facts = dict.fromkeys(["model", "loglik", "dropped", "fragile", "handful", "borderline"])
    facts |= {"params": column("estimate"), "se": column("se"), "params_without": column("without")}
    return {
        "description": [],
        "verdict": tree.attrs["verdict"].split("\n"),
        "caveats": [
            *filter(None, str(tree.attrs["caveats"]).split("\n")),
            str(report_notes.stored_in_format_1()),
        ],
        "is_clean": False,
        "drivers": drivers,
        "flagged": flagged,
        "masked": masked,
        "columns": list(table),
        "top": {"rows": rows[by_size], "columns": list(top), "cells": top.to_numpy().tolist()},
        "rows": None,
        "rows_are_cut": False,
        "has_alternatives": False,
        "facts": facts | {"n_cases": len(table)},
        "pictures": [picture(name) for name in shown if name in CAPTIONS],
    }
