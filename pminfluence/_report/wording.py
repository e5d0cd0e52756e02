"""A report's sentences, and the record that they complete."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._conclusions.fragility import intervals_in, move_text
from pminfluence._core.arrays import Array, largest
from pminfluence._core.budget import OutOfTimeError
from pminfluence._core.notes import Code, Note, faults_in, worded
from pminfluence._core.wording import (
    capitalised,
    clipped,
    counted,
    data_text,
    joined,
    printable,
    quoted,
    wrapped,
)
from pminfluence._data.frames import padded_width
from pminfluence._mode.causes import Far, Lead
from pminfluence._posterior.checks import gravest
from pminfluence._posterior.outcomes import UNSETTLED
from pminfluence._report.checks import (
    Findings,
    Kind,
    Line,
    Part,
    crossing,
    effect,
    line_name,
    moves_the_lead,
    named,
    of_units,
    other_checks,
    together,
)
from pminfluence._report.record import MOST_LISTED, Rank, Record, Tried, Weight, listed_positions
from pminfluence._results.result import (
    CHANGES,
    STEADY,
    UNCHECKED,
    as_table,
    chance_text,
)

# A report's sentences: its conclusion, why the units that it names stand out, and the details.

_WHY_LINES = 3
"""The rest is in the details."""
_MORE_DRIVERS = 3
"""That are told in full. The table has the rest."""


def conclusion(findings: Findings, statuses: list[str], notes: list[Note]) -> str:
    moves, claim = findings.kind.moves, findings.record.claim
    n_changes, n_open = statuses.count(CHANGES), statuses.count(UNCHECKED)
    changing = f"{counted(n_changes, 'check')} change{'s' * (n_changes == 1)}"
    if claim:
        text = (
            f"{printable(claim.claim)} {'holds' if claim.holds else 'does not hold'}: its "
            f"probability is {chance_text(claim.baseline)}, and {claim.required:g} is needed"
        )
    else:
        text = f"{printable(moves.names[moves.lead])} is {moves.before_text(moves.lead)}"
    if n_open == len(statuses):
        text += ". What that rests on is unchecked"
    elif claim:
        text += f". {changing if n_changes else 'No check changes'} that"
    elif n_changes and moves_the_lead(findings):
        text += f", but that does not hold: {changing} the conclusion"
    elif n_changes:
        text += f", but {changing} other estimates"
    else:
        step = "a posterior s.d." if moves.is_posterior else "a standard error"
        text += (
            f", and {'so far ' * bool(n_open)}that holds: no check moves an estimate by {step}, "
            "or its "
            "interval across 0"
        )
    if 0 < n_open < len(statuses):
        text += f"; {n_open} of the {len(statuses)} {'is' if n_open == 1 else 'are'} unchecked"
    text += "."
    if cause := cause_of_a_cut(notes):
        text += f" {cause} left part of this report undone: see its notes."
    return f"{bad_draws} As the draws stand, {text}" if (bad_draws := gravest(notes)) else text


def cause_of_a_cut(notes: list[Note]) -> str:
    is_late = any(isinstance(n.cause, OutOfTimeError) or n.code is Code.OUT_OF_TIME for n in notes)
    return "A fault of pminfluence" if faults_in(notes) else "The time limit" * is_late


def sentences(
    findings: Findings, lines: dict[str | None, Line], asked: tuple[Any, ...]
) -> list[tuple[str, Weight]]:
    """`asked` are the columns whose values may be shown."""
    parts, lead = findings.parts, _leads(findings, asked)
    whys = [_why(part, lines[name].positions) for name, part in parts.items()]
    own = [text for text, weight in findings.remarks if weight == Weight.FINDING]
    advice = _advice(findings, lines)
    is_told = bool(whys[0]) and findings.flagged.tolist() == lines[None].positions[:1]
    printed = _fitting([*whys[:1], _surprises(findings, is_told), advice, *own, *whys[1:], lead])
    printed.sort(key=lambda text: text == advice)
    remarks = [
        *(text for part in parts.values() for text in _of_units(part, len(parts) > 1)),
        *(text for text in (*whys, *own, lead, advice) if text not in printed),
    ]
    return [
        *((text, Weight.FINDING) for text in printed),
        *((text, Weight.REMARK) for text in dict.fromkeys(remarks) if text),
        *((text, weight) for text, weight in findings.remarks if text and weight != Weight.FINDING),
    ]


def _fitting(texts: list[str]) -> list[str]:
    kept: list[str] = []
    for text in filter(None, texts):
        kept += [text] * (wrapped(" ".join([*kept, text])).count("\n") < _WHY_LINES)
    return kept


def _why(findings: Findings, positions: list[int]) -> str:
    """Of the first unit that changes the conclusion, or of a handful that does so together."""
    if findings.handful and positions is findings.handful.positions:
        return _far_together(findings, positions)
    causes = _causes(findings, positions[0]) if positions else ""
    return f"{findings.kind.subject(positions[:1])} has {causes}." * bool(causes)


def _surprises(findings: Findings, is_told: bool) -> str:
    parts = [part for part in findings.parts.values() if len(part.flagged)]
    if not parts:
        return ""
    how = "surprising under the model" if findings.odd == "surprising" else "beyond the cutoff"
    (first, *others), verbs = parts, ["is" if len(x.flagged) == 1 else "are" for x in parts]
    more = "".join(
        f", and so {verb} {x.kind.name(x.flagged)}" for x, verb in zip(others, verbs[1:])
    )
    return f"{'It' if is_told else first.kind.subject(first.flagged)} {verbs[0]} {how}{more}."


def _advice(findings: Findings, lines: dict[str | None, Line]) -> str:
    parts = findings.parts
    is_odd = any(len(part.flagged) for part in parts.values())
    if is_odd or any(set(lines[name].positions) & set(x.causes.far) for name, x in parts.items()):
        return "Check those data against their source." + (
            " If they are right, the model may lack heavier tails or a predictor."
            * (
                is_odd
                and not isinstance(findings.assumptions.get("likelihood"), Kind)
                and findings.record.alternatives is None
            )
        )
    is_changed = any(line.check.status == CHANGES for line in lines.values())
    return "Report the result both ways: influence is no reason to leave data out." * is_changed


def _of_units(findings: Findings, is_one_of_several: bool) -> Iterator[str]:
    kind, moves = findings.kind, findings.kind.moves
    yield from _drivers(findings)
    if findings.handful:
        yield f"{capitalised(together(findings))}."
    for flip in findings.fragile:
        what = (
            "its sign changes"
            if flip.change == "sign"
            else f"its interval {crossing(*intervals_in(flip))}"
        )
        yield (
            f"Without {kind.noun.naming(flip.cases)}, {printable(flip.param)} goes "
            f"{move_text(flip)}, so {what}."
        )
    yield _far_together(
        findings, [i for i in findings.named.tolist() if i not in findings.drivers[:1]]
    )
    total, word = f"{len(findings.units.labels):,}", kind.noun.word
    if len(findings.flagged):
        yield (
            f"{capitalised(findings.odd)}: {len(findings.flagged):,} of {total}, "
            f"{kind.name(findings.flagged, 8)}."
        )
    elif findings.record.rule != "not judged":
        whose = f" of {kind.noun.of}" * bool(kind.noun.of and is_one_of_several)
        table = findings.record.table
        which = " that can be judged" * bool("p_value" in table and table["p_value"].isna().any())
        yield f"No {word}{whose}{which} is {findings.odd}."
    if findings.borderline:
        p_values = findings.record.table["p_value"].iloc[list(findings.borderline)[:3]]
        yield (
            f"The verdict on {kind.name(findings.borderline, 3)} is borderline (p = "
            f"{', '.join(f'{p:.2g}' for p in p_values)}): "
            f"{'more draws' if moves.is_posterior else 'another seed'} may change it."
        )


def _drivers(findings: Findings) -> Iterator[str]:
    """In full for the first of each story: an estimate that it moves, and a cause."""
    kind, moves = findings.kind, findings.kind.moves
    places = [place for place in moves.places(findings.drivers).tolist() if place >= 0]
    if not places:
        return
    js = {place: moves.foremost(place) for place in places[:100]}
    ranks = {i: Rank.OTHER if moves.ways[i] == "none" else moves.ranks[j] for i, j in js.items()}
    stories: dict[Any, int] = {}
    for place in sorted(js, key=lambda place: min(ranks[place], Rank.OTHER)):
        position = int(moves.positions[place])
        far = findings.causes.far.get(position)
        if not (stories and position in findings.neighbours):
            stories.setdefault((moves.ways[place] == "none" or js[place], far and far.name), place)
    verb = "drives" if len(places) == 1 else "drive"
    how = ", through the errors' scale or shape alone" * (set(ranks.values()) == {Rank.ERROR_LAW})
    opening = f"{kind.subject(findings.drivers)} {verb} the fit{how}. "
    for place in list(stories.values())[:_MORE_DRIVERS]:
        causes = _causes(findings, int(moves.positions[place]))
        yield (
            f"{opening}{capitalised(effect(kind, place, js[place]))}."
            + f" It has {causes}." * bool(causes)
        )
        opening = ""


def _causes(findings: Findings, position: int) -> str:
    causes, parts = findings.causes, []
    if far := causes.far.get(position):
        parts.append(f"a far {_far_values([far], int(findings.units.counted.sum()))}")
    elif rare := causes.rare.get(position):
        company = f"only {counted(rare.count - 1, 'other')}" if rare.count > 1 else "no other"
        parts.append(f"a rare {printable(rare.name)} ({quoted([rare.level])}, like {company})")
    elif leverage := causes.leverage.get(position):
        mean = causes.mean_leverage
        parts.append(f"a high leverage ({leverage:.2g}, where the mean is {mean:.2g})")
    if residual := causes.residual.get(position):
        one = "a large residual" if findings.units.clusters.codes is None else "large residuals"
        parts.append(one if np.isnan(residual) else f"{one} ({residual:+.1f})")
    return joined(parts)


def _far_together(findings: Findings, positions: list[int]) -> str:
    """The predictor in which most of those cases are far."""
    by_name: dict[Any, dict[int, Far]] = {}
    for i in positions:
        if far := findings.causes.far.get(i):
            by_name.setdefault(far.name, {})[i] = far
    if not by_name:
        return ""
    fars = max(by_name.values(), key=len)
    text = _far_values(list(fars.values()), int(findings.units.counted.sum()))
    return f"{findings.kind.subject(fars)} {'has' if len(fars) == 1 else 'have'} a far {text}."


def _far_values(fars: list[Far], n_cases: int) -> str:
    """Such as "age (999, where the others lie from 20 to 70)"."""
    first, values = fars[0], [far.value for far in fars]
    rest = "the others" if first.n_far == len(fars) else f"all but {first.n_far} of the {n_cases:,}"
    ends = [figures(v, first.low, first.high)[0] for v in (min(values), max(values))]
    low, high = figures(first.low, first.high)
    where = f"are {low}" if first.low == first.high else f"lie from {low} to {high}"
    return f"{printable(first.name)} ({' to '.join(dict.fromkeys(ends))}, where {rest} {where})"


def figures(*values: float) -> list[str]:
    """With digits enough that values which differ read as different, and whole numbers whole."""
    gaps, size = np.diff(np.unique(values)), max(np.abs(values))
    digits = int(np.clip(np.log10(size / gaps.min()) + 2, 3, 15)) if len(gaps) else 6
    return [f"{x:.0f}" if 10**digits <= abs(x) < 1e9 else f"{x + 0.0:.{digits}g}" for x in values]


def _leads(findings: Findings, asked: tuple[Any, ...]) -> str:
    if not findings.leads:
        return ""
    count = len(findings.leads[0].positions)
    which = findings.odd if count == len(findings.flagged) else f"{findings.odd} or masked"
    shared = joined([_lead(lead, lead.column in asked) for lead in findings.leads])
    return (
        f"A lead, not a finding: in {'both' if count == 2 else f'all {count:,}'} {which} rows, "
        f"{shared}."
    )


def _lead(lead: Lead, shows_value: bool) -> str:
    if not shows_value:
        what = "alike"
    elif lead.low is None:
        what = "missing"
    elif isinstance(lead.low, str):
        what = quoted([lead.low])
    else:
        ends = [lead.low, lead.high]
        texts = figures(*ends) if pd.api.types.is_number(lead.low) else ends
        what = " to ".join(dict.fromkeys(map(printable, texts)))
    share = f"{lead.share:.0%}" if lead.share >= 0.01 else "under 1%"
    return f"{printable(lead.column)} is {what} (as in {share} of all rows)"


def cutoff_text(measure: str, cutoff: float, rule: str, is_of_thumb: bool) -> str:
    if np.isnan(cutoff):
        return f"What is surprising is {rule}." * (rule != "not judged")
    warning = " Such a rule flags something in most clean data sets, so a flag is no evidence."
    return f"The cutoff on {measure} is {cutoff:.3g} ({rule}).{warning * is_of_thumb}"


# A record gains its checks and its words, and keeps of the data what it shows.

_MOST_TOP = 15
"""Rows of a table that can be taken in at a glance."""
_MOST_ROWS = 50
"""The page lists more, so these are only the ones that the text may name."""
_MOST_COLUMNS = 30
"""More can't be read by scrolling, and make a large page."""
_LONGEST_CELL = 120
"""Free text would otherwise fill the page."""
_SIDE_PARTS = (
    *(Part.POSTERIOR_CURVATURE, Part.POSTERIOR_LEVERAGE, Part.RESIDUALS, Part.LEVERAGE),
    *(Part.LEADS, Part.CAUSES, Part.CHANCE, Part.REFIT),
)


def composed(
    findings: Findings, notes: list[Note], asked: tuple[Any, ...], name: str | None = None
) -> Record:
    """`asked` are the columns that may be shown, though the model doesn't use them."""
    of_groups = [note for part in findings.groups.values() for note in part.notes]
    # What was left undone is told where the reader looks first, whichever part it was in.
    notes = [*findings.notes, *notes, *(n for n in of_groups if cause_of_a_cut([n]))]
    lines = {None: of_units(findings)} | {
        key: of_units(part) for key, part in findings.groups.items()
    }
    checks = {line_name(name, findings.kind.noun, findings.units): lines[None].check}
    for key, part in findings.groups.items():
        checks[line_name(key, part.kind.noun, part.units)] = lines[key].check
    checks |= other_checks(findings)
    repeats = [
        line_name(key, x.kind.noun, x.units)
        for key, x in findings.groups.items()
        if not findings.adds(key)
    ]
    # Where no row can be left out, the trials stand in for the rows.
    repeats += ["rows"] * (findings.kind.total == 0)
    statuses = [check.status for key, check in checks.items() if key not in repeats]
    told, top = sentences(findings, lines, asked), _top_positions(findings)
    record, moves = findings.record, findings.kind.moves
    first = named(
        _claims_units(findings), lines[None].positions[:1], top, findings.named[:_MOST_ROWS]
    )
    first = named(
        first, moves.positions[moves.furthest()][:40], findings.named, findings.neighbours
    )
    positions = listed_positions(record.table, first, moves.sizes)
    positions = named(positions[moves.places(positions) >= 0], moves.positions[:MOST_LISTED])
    positions = positions[:MOST_LISTED]
    return replace(
        record,
        checks=as_table(checks),
        tried={key: _tried(x) for key, x in findings.assumptions.items() if isinstance(x, Kind)},
        verdict=[conclusion(findings, statuses, notes), *(text for text, _ in told)],
        weights=[int(weight) for _, weight in told],
        caveats=worded(notes),
        detail_caveats=worded(filter(_is_detail, notes)),
        is_clean=set(statuses) == {STEADY}
        and not any(len(x.named) for x in findings.parts.values()),
        leading_grouping=min(
            findings.parts, key=lambda key: _priority(findings.parts[key], lines[key])
        ),
        facts=_facts(findings) | record.facts,
        top=_top_cases(findings, top),
        moves=moves.listing(positions),
        n_estimates=len(moves.names),
        **_data(findings, positions, asked),
        groups={key: composed(part, notes, asked, key) for key, part in findings.groups.items()},
    )


def _tried(kind: Kind) -> Tried:
    positions, chances = kind.moves.positions, kind.chances
    known = [] if chances is None else np.where(chances.is_bound, np.nan, chances.values).tolist()
    return Tried(list(map(kind.after, positions.tolist())), kind.moves.listing(positions), known)


def _is_detail(note: Note) -> bool:
    """Whether it bears on no check."""
    return note.code in (Code.ASIDE, *_SIDE_PARTS) and not faults_in([note])


def _claims_units(findings: Findings) -> Array:
    """The page opens on the first."""
    claim = findings.record.claim
    return findings.units.positions([*claim.fewest, *claim.flips[:40]] if claim else [])


def _priority(findings: Findings, line: Line) -> tuple[Any, ...]:
    claim, sizes = findings.record.claim, findings.kind.moves.sizes
    furthest = 0.0 if sizes is None or not len(findings.named) else np.nan_to_num(sizes).max()
    return line.check.status != CHANGES, (claim and len(claim.fewest)) or np.inf, -furthest


def _facts(findings: Findings) -> dict[str, Any]:
    labels = findings.units.labels
    return {
        "fragile": [
            {"param": f.param, "change": f.change, "cases": f.cases, "direction": f.direction}
            | {key: x._asdict() for key, x in zip(("before", "after"), intervals_in(f))}
            for f in findings.fragile
        ],
        "handful": labels[findings.handful.positions].tolist() if findings.handful else [],
        "borderline": labels[list(findings.borderline)].tolist(),
    }


def _top_positions(findings: Findings) -> Array:
    """The drivers, and then what else stands out by its curvature. None has only a rough move."""
    moves, curvature = findings.kind.moves, findings.record.table["curvature"].to_numpy()
    sharpest = largest(curvature, int(np.clip(len(findings.flagged), 3, 10)))
    furthest = () if moves.sizes is None else largest(moves.sizes, 2)
    rows = named(
        sharpest, findings.named[:_MOST_TOP], findings.flagged[:5], findings.neighbours, furthest
    )
    rows = rows[np.isin(rows, moves.positions[moves.ways != "step"])]
    # Drivers leave room for the flagged cases, which rise to the top of the rest.
    first = findings.movers[: _MOST_TOP - min(len(findings.flagged), 5)]
    return named(first, rows[largest(curvature[rows], len(rows))])[:_MOST_TOP]


def _top_cases(findings: Findings, chosen: Array) -> pd.DataFrame:
    table, moves = findings.record.table, findings.kind.moves
    top = table.iloc[chosen].filter(["curvature", "p_value", "residual", "leverage"]).copy()
    if "leverage" in top:
        # Under heavy tails an outlier's is slightly below 0, which reads as a fault. It means none.
        top["leverage"] = top["leverage"].clip(lower=0.0)
    words: dict[str, Any] = {
        "drives": findings.drivers,
        "drives with others": findings.movers[len(findings.drivers) :],
        findings.odd: findings.flagged,
        "masked": findings.masked,
        "borderline": findings.borderline,
        "neighbour": findings.neighbours,
        "unsettled": moves.positions[moves.ways == UNSETTLED],
    }
    top["verdict"] = [", ".join(word for word in words if i in words[word]) for i in chosen]
    texts = list(map(moves.largest_text, moves.places(chosen)))
    return top.assign(**{f"moves without it ({'sd' if moves.is_posterior else 'se'})": texts})


def _data(findings: Findings, positions: Array, asked: tuple[Any, ...]) -> dict[str, Any]:
    """The columns that the model uses, and those that the user asked for."""
    if (data := findings.units.table) is None:
        return {"cells": [None] * len(positions)}
    is_asked = data.columns.isin(asked)
    shown = np.flatnonzero(findings.used_columns | is_asked)
    shown = np.sort(shown[np.argsort(~is_asked[shown], kind="stable")[:_MOST_COLUMNS]])
    columns, cells = rows_as_text(data.iloc[positions, shown])
    if not (len(findings.named) and len(shown)):
        return {"columns": columns, "cells": cells}
    is_cut = len(findings.named) > _MOST_ROWS or len(shown) == _MOST_COLUMNS
    rows = data.iloc[findings.named[:_MOST_ROWS], shown]
    return {"columns": columns, "cells": cells, "rows": rows, "rows_are_cut": is_cut}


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
