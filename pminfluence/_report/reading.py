"""`read_report`, of every format that a release has stored."""

import contextlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import largest
from pminfluence._core.errors import InputError
from pminfluence._core.wording import Noun, printable, quoted
from pminfluence._data.posterior_trees import opened
from pminfluence._mode.deletion import intervals_of
from pminfluence._report.record import (
    CAPTIONS,
    Moves,
    Origin,
    Picture,
    Rank,
    Record,
    Tried,
    Weight,
    largest_text,
    listed_positions,
    no_moves,
)
from pminfluence._report.report import Report
from pminfluence._report.storage import (
    FORMAT_VERSION,
    PLAIN_FIELDS,
    POSTERIOR_COLUMNS,
    changed_variables,
    is_seal_broken,
)
from pminfluence._report.wording import rows_as_text
from pminfluence._results.claim import Assumptions, ClaimInfluence, claim_result
from pminfluence._results.result import Check, as_table, unchecked
from pminfluence._results.units import Clusters, Units

# The `page` of a report that an earlier release stored, as today's format would have it. Format 7
# has no checks, no errors in `listing` and no unit whose figures are withheld. It describes each
# picture by its results, and tried each prior at half its weight.
# Format 6 has no claim, no weights for the
# sentences, and no ranks or intervals in `listing`. Format 5 has no checksums, and no members for
# the clusters of `by=`. Format 4 has one group for each row, and only the means without a case.
# Format 3 also doesn't name the leading grouping, format 2 lacks `listing`, and format 1
# `alternatives`, `pictures` and `page`.


def upgraded(page: dict[str, Any], tree: xr.DataTree, grouping: str | None) -> dict[str, Any]:
    is_clustered = any(part["is_clustered"] for x in page["pictures"] for part in x["parts"])
    # Formats 2 and 3 kept it only as the opening of their headline, whose words are fixed there.
    leading = [
        x for x in page.get("groups", ()) if page["verdict"][0].startswith(f"By {printable(x)}:")
    ]
    defaults = {
        "title": next(iter(page["description"]), ""),
        "weights": [Weight.REMARK] * (len(page["verdict"]) - 1),
        "detail_caveats": [],
        "origin": {"model": "model" if "means" in tree.children else "fit"},
        "leading_grouping": next(iter(leading), None),
        "groups": [],
        "tried": {},
        "n_effects": 0,
        "listing": {"ways": [], "columns": [], "cells": [], "n_params": 0},
    }
    return (
        defaults
        | page
        | {
            "has_checklist": False,
            "noun": Noun(grouping or ("group" if is_clustered else "case"), is_ours=not grouping),
            "is_clustered": is_clustered,
            "pictures": list(map(_picture, page["pictures"])),
        }
    )


def _picture(stored: dict[str, Any]) -> dict[str, Any]:
    first, *others = stored["parts"]
    measure, judged = next(iter(first["columns"])), first["judged"]
    columns = [first["columns"][measure if others else judged]]
    return {
        "measure": "posterior" if others else judged if judged == "direction" else measure,
        "caption": stored["caption"],
        "cutoff": first["cutoff"],
        "columns": columns + [next(iter(part["columns"].values())) for part in others],
    }


def with_a_listing(record: Record) -> Record:
    """For formats 1 and 2: as much of one as their other groups give."""
    table, posterior, estimates = record.table, record.posterior, record.estimates
    sizes = table["posterior_move"].to_numpy() if "posterior_move" in table else None
    first = [*record.top.index, *record.drivers, *record.flagged, *record.masked]
    positions = listed_positions(table, table.index.get_indexer(first), sizes)
    labels, known = (
        table.index[positions],
        record.posterior_deletion if posterior is not None else record.deletion,
    )
    columns, cells = ([], []) if record.rows is None else rows_as_text(record.rows)
    places = [-1] * len(labels) if record.rows is None else record.rows.index.get_indexer(labels)
    if posterior is not None:
        intervals = posterior.iloc[:, :4]
    elif estimates is not None:
        intervals = intervals_of(estimates["estimate"], estimates["se"])
    else:
        intervals = no_moves(False).estimates
    moved, ways = pd.DataFrame(np.nan, labels[:0], intervals.index), np.zeros(0, object)
    if known is not None:
        moved = -known["dfbetas"].to_pandas()
        ways = np.where(moved.isna().all(axis=1), "none", "refit")
        if posterior is not None:
            is_open = moved.index.isin(record.facts.get("unsettled") or [])
            ways = np.where(is_open, "unsettled", np.asarray(known["method"]))
    ways = pd.Series(ways, moved.index, object).reindex(labels, fill_value="").to_numpy()
    values = moved.reindex(index=labels, columns=intervals.index).to_numpy(float)
    moves = Moves.exact(
        intervals, np.full(len(intervals), Rank.OTHER), positions, ways, values, sizes
    )
    return replace(
        record,
        moves=replace(
            moves.listing(positions) if len(intervals) else moves,
            is_posterior=posterior is not None,
        ),
        columns=columns,
        cells=[cells[i] if i >= 0 else None for i in places],
        n_estimates=len(intervals),
    )


def page_of_format_1(
    tree: xr.DataTree,
    table: pd.DataFrame,
    estimates: pd.DataFrame | None,
    deletion: xr.Dataset | None,
) -> dict[str, Any]:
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
        top["moves without it (se)"] = [
            largest_text(move, 2) or "no estimate without it" for _, move in moves.iterrows()
        ]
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
            "This report was stored in format 1, which looked only for surprises. Its drivers are "
            "those among the few cases that it refitted, and others may drive the fit. Run "
            "diagnose for those.",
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


# `read_report`.

_WRITER = "report.to_netcdf(path)"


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
        return Report(_record(tree), None)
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


def _record(tree: xr.DataTree, grouping: str | None = None) -> Record:
    version, deletion = tree.attrs["format_version"], _dataset(tree, "deletion")
    estimates = alternatives = effects = None
    if "estimates" in tree.children:
        names = ["estimate", "se", "without", "se_without", "move_in_se"]
        estimates = _frame(tree, "estimates", "param", names)
        estimates.columns = estimates.columns.str.replace("_", " ")
    if version == 1:
        page = page_of_format_1(tree, _frame(tree, "cases", "case"), estimates, deletion)
    else:
        page = json.loads(tree["page"]["json"].item())
    page = upgraded(page, tree, grouping) if version < 8 else page
    table = _frame(tree, "cases", "case", page["columns"])
    if estimates is not None and (count := page["n_effects"]):
        estimates, effects = estimates[:-count], estimates[-count:][["estimate", "se"]]
    if "alternatives" in tree.children:
        alternatives = _frame(tree, "alternatives", "errors", ["bic", "n_flagged", "largest_move"])
    elif page["has_alternatives"]:
        alternatives = pd.DataFrame(columns=["bic", "n_flagged", "largest_move"])
    columns = {name: column.to_numpy() for name, column in table.items()}
    columns |= {name: x.values for name, x in (_dataset(tree, "pictures") or {}).items()}

    def rows(stored: dict[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(stored["cells"], table.index[stored["rows"]], stored["columns"])

    def picture(measure: str, caption: str, cutoff: float, names: list[str]) -> Picture:
        return Picture(measure, caption, columns[names[0]], cutoff, *map(columns.get, names[1:]))

    record = Record(
        **{name: page[name] for name in PLAIN_FIELDS},
        **{name: table.index[page[name]].tolist() for name in ("drivers", "flagged", "masked")},
        noun=Noun(*page["noun"]),
        moves=_moves(tree, "listing", page["listing"]["ways"]),
        tried={
            name: Tried(x["wordings"], _moves(tree, f"tried_{name}", x["ways"]), x["chances"])
            for name, x in page["tried"].items()
        },
        columns=page["listing"]["columns"],
        cells=page["listing"]["cells"],
        n_estimates=page["listing"]["n_params"],
        caveats=tuple(page["caveats"]),
        detail_caveats=tuple(page["detail_caveats"]),
        origin=Origin(**page["origin"])._replace(is_stored=True),
        claim=_claim(tree, page, table) if "claim" in page else None,
        checks=_checks(tree, page, grouping or "rows"),
        cutoff=float(tree.attrs["cutoff"]),
        rule=tree.attrs["rule"],
        table=table,
        top=rows(page["top"]),
        rows=page["rows"] and rows(page["rows"]),
        estimates=estimates,
        effects=effects,
        alternatives=alternatives,
        deletion=deletion,
        facts=page["facts"],
        posterior=_posterior(tree),
        posterior_deletion=_dataset(tree, "posterior_deletion"),
        members=np.asarray(tree["members"]["group"]) if "members" in tree.children else None,
        groups={
            name: _record(tree["groups"].children[f"grouping_{number}"], name)
            for number, name in enumerate(page["groups"], 1)
        },
        pictures=[picture(*stored.values()) for stored in page["pictures"]],
    )
    return record if "listing" in tree.children else with_a_listing(record)


def _moves(tree: xr.DataTree, group: str, ways: list[str]) -> Moves:
    if (listing := _dataset(tree, group)) is None:
        return no_moves(False)
    stored, shape = {name: x.values for name, x in listing.items()}, listing["moves"].shape
    return Moves(
        is_posterior="means" in tree.children,
        estimates=pd.DataFrame(stored["estimates"], listing["param"].values.tolist()),
        ranks=stored.get("rank", np.full(shape[1], Rank.OTHER)),
        positions=stored["position"],
        ways=np.array(ways, object),
        moves=stored["moves"],
        errors=stored.get("errors", np.zeros(shape)),
        ends=stored.get("ends", np.full((*shape, 2), np.nan)),
        text_errors=stored.get("text_errors", np.zeros(shape)),
        crossings=stored.get("crossings", np.zeros(shape)),
        sizes=stored.get("largest_move"),
    )


def _checks(tree: xr.DataTree, page: dict[str, Any], own: str) -> pd.DataFrame:
    if tree.attrs["format_version"] >= 8:
        stored = _frame(tree, "checks", "check", Check._fields)
        return as_table({name: Check(*row) for name, *row in stored.itertuples()})
    has_priors = own == "rows" and "means" in tree.children
    names = [own, *page["groups"], *["priors"] * has_priors]
    why = "The release that stored this report established no all-clear. Run diagnose again."
    return as_table(dict.fromkeys(names, unchecked(why)))


def _claim(tree: xr.DataTree, page: dict[str, Any], table: pd.DataFrame) -> ClaimInfluence:
    facts, has_groups = dict(page["claim"]), "members" in tree.children
    caveats, halved = facts.pop("caveats"), facts.pop("by_prior", {})
    wordings = {name: f"with the prior on {printable(name)} at half its weight" for name in halved}
    facts["assumptions"] = Assumptions(
        **facts.get("assumptions", {"priors": halved, "wordings": wordings})
    )
    clusters = Clusters(np.asarray(tree["members"]["group"]) if has_groups else None)
    copies = table["count"].to_numpy() if "count" in table else None
    units = Units(table.index, np.ones(len(table), bool), None, clusters, has_groups, copies)
    columns = {name: column.to_numpy() for name, column in _frame(tree, "claim", "case").items()}
    return replace(claim_result(units=units, columns=columns, **facts), caveats=tuple(caveats))
