"""A report's contents, composed from its findings."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._conclusions.fragility import intervals_in
from pminfluence._core.arrays import largest
from pminfluence._core.notes import report_notes
from pminfluence._core.notes.note import Note, quietly, worded
from pminfluence._core.wording import counted, listing
from pminfluence._fitting.fit import fitted_of
from pminfluence._fitting.fitted import Fitted
from pminfluence._posterior.deletion import PosteriorDeletion, deletion_result
from pminfluence._posterior.priors import USUAL_POWER, prior_result
from pminfluence._report.contents import CAPTIONS, Contents, Picture, moves_text
from pminfluence._report.findings import Findings
from pminfluence._report.headline import Doubts, headline, leading_grouping
from pminfluence._report.listing import listing_of, shown_columns
from pminfluence._report.posterior_section import PosteriorSection
from pminfluence._report.sentences import sentences
from pminfluence._results.result import CaseResult, result_table

_MOST_TOP = 15
"""Rows of a table that can be taken in at a glance."""
_MOST_ROWS = 50
"""The page lists more, so these are only the ones that the text may name."""


def contents_of(found: Findings, notes: list[Note]) -> Contents:
    fit = found.fit or found.set_aside
    table, named, data = found.table(), found.named, found.units.table
    rows, is_cut = None, False
    if len(named) and data is not None and len(data.columns):
        rows = data.iloc[named[:_MOST_ROWS], shown_columns(found, data)]
        is_cut = rows.shape != (len(named), len(data.columns))
    of_groups = [note for part in found.groups.values() for note in part.notes]
    # What was left undone is told where the reader looks first, whichever part it was in.
    notes = [
        *notes,
        *(
            note
            for note in of_groups
            if any(Doubts.among([note])) or note.code is report_notes.budget_spent
        ),
    ]
    doubts = Doubts.among(notes)
    deletion = deletion_result(found.section.moves) if found.section else None
    for name, part in found.groups.items():
        part.grouping = name
    told, priors = sentences(found, doubts), None
    if found.section and found.section.priors:
        # The report says in its own words where they are unreliable.
        with quietly():
            priors = prior_result(found.section.priors, USUAL_POWER)
    return Contents(
        title=_title(found),
        description=fit.summary().attrs["description"] if fit else [],
        verdict=[headline(found, doubts), *(text for text, _ in told)],
        weights=[int(weight) for _, weight in told],
        caveats=worded(notes),
        is_clean=found.is_clean and not (any(doubts) or found.is_claim_fragile),
        leading_grouping=leading_grouping(found),
        cutoff=found.main.cutoff,
        rule=found.main.rule,
        drivers=found.labels(found.drivers.positions),
        flagged=list(found.main.flagged),
        masked=found.masked,
        table=table,
        top=(top := _top_cases(found, table)),
        estimates=found.estimates() if fit else None,
        alternatives=found.alternatives.table() if found.alternatives else None,
        deletion=_deletion(found),
        rows=rows,
        rows_are_cut=is_cut,
        facts=_facts(found) | {"priors": priors and _prior_facts(priors)},
        pictures=_pictures(found, deletion),
        effects=_unlisted(found),
        groups={
            name: contents_of(part, [*part.notes, *notes]) for name, part in found.groups.items()
        },
        members=found.units.clusters.codes,
        listing=listing_of(found, table, top),
        posterior=found.section and found.section.table,
        posterior_deletion=_posterior_deletion(found.section, deletion, table.index, top.index),
        all_deletions=deletion,
        priors=priors,
        claim=found.claim,
        detail_caveats=worded(
            note for note in notes if note.code is report_notes.curvature_from_fewer_draws
        ),
    )


def _title(found: Findings) -> str:
    if not found.section:
        return fitted_of(found.fit).description()[0]
    posterior = found.section.draws.posterior
    draws = counted(len(posterior.parameters), "draw")
    if posterior.sampled and isinstance(model := posterior.sampled.observed_model, Fitted):
        return f"{model.description()[0]}; and its posterior, from {draws}"
    cases = counted(len(posterior.labels), "case")
    return f"The posterior of a model of {listing(posterior.responses, 4)}: {cases}, {draws}"


def _unlisted(found: Findings) -> pd.DataFrame | None:
    if found.fit is None or found.fit.effects.empty:
        return None
    return found.fit.effects.drop(found.estimates().index, errors="ignore")


def _facts(found: Findings) -> dict[str, Any]:
    fit, handful = found.fit or found.set_aside, found.handful
    return {
        "model": fit and "; ".join(fitted_of(fit).description()),
        "params": fit and fit.params.to_dict(),
        "se": fit and fit.se.to_dict(),
        "loglik": fit and fit.loglik,
        "n_cases": fit.n_cases if fit else len(found.units.labels),
        "dropped": fit.dropped if fit else [],
        "params_without": None if found.refit is None else found.refit["params"].to_dict(),
        "fragile": [
            {"param": f.param, "change": f.change, "cases": f.cases, "direction": f.direction}
            | {key: x._asdict() for key, x in zip(("before", "after"), intervals_in(f))}
            for f in found.fragile
        ],
        "handful": found.labels(handful.positions) if handful else [],
        "borderline": found.labels(found.borderline),
        "posterior": found.section and found.section.table.to_dict("index"),
        "mode_drivers": found.fit and found.labels(found.at_the_mode.positions),
        "unsettled": found.labels(found.section.unsettled) if found.section else [],
        "neighbours": [
            dict(zip(("case", "of"), found.labels(pair))) for pair in found.neighbours.items()
        ],
    }


def _prior_facts(priors: PosteriorDeletion) -> dict[str, Any]:
    """For each prior, the quantity that moves most with it at half its weight."""
    facts = {}
    for i, name in enumerate(priors.move.get_index("case")):
        j = int(np.abs(priors.dfbetas.values[i]).argmax())
        figures = {"mean": priors.estimates, "low": priors.low, "high": priors.high}
        facts[name] = {
            "quantity": priors.dfbetas.get_index("param")[j],
            "move": -priors.dfbetas.values[i, j],
            **{key: values.values[i, j] for key, values in figures.items()},
            "method": priors.method.values[i],
        }
    return facts


def _deletion(found: Findings) -> xr.Dataset | None:
    if (exact := found.exact) is None:
        return None
    measures = {name: ("case", values.to_numpy()) for name, values in exact.to_dataframe().items()}
    moves = {n: (("case", "param"), getattr(exact, n).values) for n in ("estimates", "dfbetas")}
    labels = {"case": result_table(exact).units.labels, "param": exact.estimates.get_index("param")}
    return xr.Dataset(
        measures | moves, {dim: (dim, dim_labels) for dim, dim_labels in labels.items()}
    )


def _posterior_deletion(
    section: PosteriorSection | None,
    deletion: PosteriorDeletion | None,
    labels: pd.Index,
    shown: pd.Index,
) -> xr.Dataset | None:
    if section is None or deletion is None:
        return None
    dims = "case", "param"
    rows = np.union1d(labels.get_indexer(shown), section.drivers.positions[:_MOST_ROWS])
    moves = {
        n: (dims, getattr(deletion, n).values[rows])
        for n in ("estimates", "dfbetas", "mcse", "sd", "low", "high")
    }
    how = {"method": section.moves.methods[rows], "pareto_k": section.moves.pareto_k[rows]}
    coords = {"case": ("case", labels[rows]), "param": ("param", section.table.index)}
    return xr.Dataset(moves | {name: ("case", values) for name, values in how.items()}, coords)


def _top_cases(found: Findings, table: pd.DataFrame) -> pd.DataFrame:
    """The drivers and then the largest curvatures, each with the estimates that it moves most."""
    main, drivers = found.main, found.drivers.positions
    if section := found.section:
        rows = largest(main.curvature.values, min(max(len(main.flagged), 3), 10))
        named = [*found.named[:_MOST_TOP], *found.positions(main.flagged[:5]), *found.neighbours]
        rows = np.union1d(rows, [*named, *largest(section.moves.sizes, 2)])
        moves, unit = pd.DataFrame(section.moves.moves[rows], columns=section.table.index), "sd"
    else:
        assert found.exact
        rows = table.index.get_indexer(result_table(found.exact).units.labels)
        moves, unit = -found.exact.dfbetas.to_pandas(), "se"
        if found.drivers.moves.shape[1] > moves.shape[1]:
            moves = moves.reindex(columns=found.estimates().index)
            moves.iloc[np.searchsorted(rows, drivers)] = found.drivers.moves
    # Drivers leave room for the flagged cases, which rise to the top of the rest.
    first = found.movers[: _MOST_TOP - min(len(main.flagged), 5)]
    by_curvature = rows[largest(main.curvature.values[rows], len(rows))]
    chosen = pd.unique(np.append(first, by_curvature))[:_MOST_TOP]

    shown = ["curvature", "p_value", "residual", "leverage"]
    shown += [] if section else ["posterior_curvature"]
    top = table.iloc[chosen][[name for name in shown if name in table]]
    top = top.rename(columns={"posterior_curvature": "posterior"})
    if "leverage" in top:
        # Under heavy tails an outlier's is slightly below 0, which reads as a fault. It means none.
        top["leverage"] = top["leverage"].clip(lower=0.0)
    words: dict[str, Any] = {
        "drives": drivers,
        "drives the mode": found.mode_only,
        "drives with others": found.movers[len(drivers) :],
        found.odd: found.positions(main.flagged),
        "masked": found.positions(found.masked),
        "borderline": found.borderline,
        "neighbour": found.neighbours,
        "unsettled": section.unsettled if section else (),
    }
    top["verdict"] = [", ".join(word for word in words if i in words[word]) for i in chosen]
    places = np.searchsorted(rows, chosen)
    top[f"moves without it ({unit})"] = [
        moves_text(row) for _, row in moves.iloc[places].iterrows()
    ]
    return top


def _pictures(found: Findings, deletion: PosteriorDeletion | None) -> list[Picture]:
    shown: dict[str, tuple[CaseResult, ...]] = {"curvature": (found.main,)}
    if deletion:
        shown = {"move": (deletion,), **shown}
    if found.fit and found.posterior:
        shown["posterior"] = found.main, found.posterior
    if found.unmasking and found.masked:
        shown["deviate"] = (found.unmasking,)
    shown |= {name: (result,) for name, result in found.others.items()}
    if found.information_leverage:
        shown["leverage"] = (found.information_leverage,)
    captions = dict(CAPTIONS)
    if np.isnan(found.main.cutoff):
        captions["curvature"] = "How sharply the posterior answers to each case's weight."
    return [Picture(results, captions[name]) for name, results in shown.items()]
