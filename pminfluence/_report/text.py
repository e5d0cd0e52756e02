"""A report as text: the short form that prints, the same in Markdown, and all the details."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from rich.cells import cell_len

from pminfluence._core.wording import (
    WIDTH,
    clipped,
    counted,
    printable,
    text_table,
    told_apart,
    wrapped,
)
from pminfluence._posterior.outcomes import UNSETTLED
from pminfluence._report.record import MOST_PRINTED, Record, Weight, table_order
from pminfluence._results.result import Interval, chance_text, intervals_text

MOST_LINES = 25
"""One screen, or a third of a page."""
_FEWEST_ROWS = 3
"""Of the table. It shrinks to leave room for what must be said."""
_LONGEST_NAME = 22
"""In letters, so that the table's rows don't wrap."""
_NARROWEST_TEXT = 50
"""Letters. Beside long names a check's text runs over the width, and not down the screen."""
_MOST_ESTIMATES = 40
"""In the details. The JSON has them all."""
_MARKUP = re.compile(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])|^[#+-]|(?<=^\d)[.)](?= )")


def shown_checks(record: Record) -> pd.DataFrame:
    repeats = [
        x.checks.index[0] for name, x in record.groups.items() if name not in record.shown_groups
    ]
    return record.checks.drop(repeats)


def checklist(record: Record) -> pd.DataFrame:
    """As it is read: a cause is given once, and the range has the digits that it can bear."""
    checks, moves, rows = shown_checks(record), record.moves, []
    said = [caveat for caveat in record.caveats if caveat in record.verdict[0]]
    for i, (status, low, high, text) in enumerate(checks.itertuples(False)):
        is_repeat = status == "unchecked" and text in checks["text"].tolist()[:i]
        for caveat in said:
            text = text.replace(caveat, "")
        if np.isnan(low):
            ends = []
        elif record.claim:
            ends = [chance_text(end, 0.01) for end in (low, high)]
        else:
            given = moves.before(moves.lead), Interval(low), Interval(high)
            ends = intervals_text(*given, error=moves.error(moves.lead))[1:]
        text = "As above." if is_repeat or not text else text.strip()
        rows.append([status, " to ".join(dict.fromkeys(ends)), text])
    lead = (
        "probability"
        if record.claim
        else "".join(map(printable, moves.names[moves.ranks.argsort(kind="stable")[:1]]))
    )
    names = told_apart(checks.index, _LONGEST_NAME)
    return pd.DataFrame(rows, names, ["status", clipped(lead, _LONGEST_NAME), ""], object)


def _checklist_text(record: Record) -> str:
    if not record.has_checklist:
        return ""
    table = checklist(record)
    heading, *starts = text_table(table.iloc[:, :2]).split("\n")
    width = max(map(cell_len, [heading, *starts])) + 2
    room, lines = max(WIDTH - width, _NARROWEST_TEXT), [heading]
    for start, text in zip(starts, table.iloc[:, 2]):
        lines.append(start + " " * (width - cell_len(start)))
        lines[-1] += wrapped(text, width=room).replace("\n", "\n" + " " * width)
    return "\n".join(lines)


def summary_table(record: Record, most: int = MOST_PRINTED) -> pd.DataFrame:
    """For each estimate that matters, the unit of any kind that moves it furthest."""
    furthest: dict[str, tuple[float, Record, int, int]] = {}
    for part in record, *record.shown_groups.values():
        moves = part.moves
        for j, place in enumerate(moves.furthest() if moves.moves.size else ()):
            size, name = abs(moves.moves[place, j]), str(moves.names[j])
            if size > furthest.get(name, (-1.0,))[0] and moves.estimates.iloc[j, 1] > 0:
                furthest[name] = size, part, place, j
    entries, is_posterior = list(furthest.values()), record.moves.is_posterior
    ranks = np.array([part.moves.ranks[j] for _, part, _, j in entries])
    order = table_order(ranks, np.array([size for size, *_ in entries])).tolist() if entries else []
    cells, chosen = [], sorted(order[:most], key=ranks.__getitem__)
    for _, part, place, j in (entries[k] for k in chosen):
        moves, is_bound = part.moves, part.moves.ways[place] == UNSETTLED
        after = "unsettled" if is_bound else moves.after_text(place, j)
        label = told_apart(part.table.index[moves.positions], _LONGEST_NAME)[place]
        unit = part.noun._replace(word=clipped(part.noun.word, 12)).naming([label])
        move = f"{moves.moves[place, j]:+z.{2 - is_posterior}f}{' or more' * is_bound}"
        cells.append([moves.before_text(j), unit, after, move])
    columns = [
        f"{'mean' if is_posterior else 'estimate'} [95%]",
        "moved most by",
        "without it",
        f"move ({'sd' if is_posterior else 'se'})",
    ]
    names = told_apart(np.array(list(furthest), object)[chosen], _LONGEST_NAME)
    return pd.DataFrame(cells, names, columns, object)


class _Brief(NamedTuple):
    bullets: list[str]
    """Of a report that has no checklist."""
    table: pd.DataFrame
    why: str
    notes: list[str]
    left_out: str


def _brief(record: Record) -> _Brief:
    """What fits within the limit on lines: the findings, the notes, and then the table."""
    findings, n_rows = record.sentences(Weight.FINDING), len(summary_table(record))
    why, findings = (" ".join(findings), []) if record.has_checklist else ("", findings)
    blocks = list(filter(None, [wrapped(record.verdict[0]), _checklist_text(record), wrapped(why)]))
    # Less each one's gap, the table's heading and its gap, and the closing line.
    room = MOST_LINES - sum(block.count("\n") + 2 for block in blocks) - 3
    room -= min(n_rows, _FEWEST_ROWS) + 2 * (not record.has_checklist)

    def fitting(texts: list[str], prefix: str) -> list[str]:
        nonlocal room
        kept = []
        for text in texts:
            if (count := wrapped(f"{prefix}{text}", "  ").count("\n") + 1) <= room:
                kept.append(text)
                room -= count
        return kept

    bullets, notes = fitting(findings, "- "), fitting(record.printed_caveats, "Note: ")
    n_rows = min(n_rows, _FEWEST_ROWS + room)
    room -= max(n_rows - _FEWEST_ROWS, 0)
    n_left = len(findings) - len(bullets), len(record.printed_caveats) - len(notes)
    if not record.has_checklist:
        bullets += fitting(record.sentences(Weight.REMARK), "- ")
    left = [counted(n, f"more {noun}") for n, noun in zip(n_left, ("finding", "note")) if n]
    table = summary_table(record, max(n_rows, 1))
    return _Brief(bullets, table, why, notes, " and ".join(left) or "the rest")


def as_text(record: Record, details: str) -> str:
    """`details` is how the reader gets the rest."""
    brief = _brief(record)
    closing = [f"{details} gives {brief.left_out}."] * bool(
        len(record.top) or brief.left_out != "the rest"
    )
    parts = [
        wrapped(record.verdict[0]),
        _checklist_text(record),
        "\n".join(wrapped(f"- {text}", "  ") for text in brief.bullets),
        text_table(brief.table) * bool(len(brief.table)),
        wrapped(brief.why),
        "\n".join([*(wrapped(f"Note: {note}") for note in brief.notes), *closing]),
    ]
    return "\n\n".join(filter(None, parts))


def as_markdown(record: Record) -> str:
    """With every note, for a reader of the paper can't ask for the details."""
    brief = _brief(record)
    parts = [
        _plain(record.verdict[0]),
        _markdown_table(checklist(record)) * record.has_checklist,
        "\n".join(f"- {_plain(text)}" for text in brief.bullets),
        _markdown_table(brief.table),
        _plain(brief.why),
        *(f"*Note:* {_plain(note)}" for note in record.printed_caveats),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _markdown_table(table: pd.DataFrame) -> str:
    heading, rows = ["", *table], list(table.itertuples(name=None))
    cells = [map(_plain, heading), ["---"] * len(heading), *(map(_plain, row) for row in rows)]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells) * bool(rows)


def _plain(text: str) -> str:
    """So that Markdown reads no link, emphasis, HTML or mathematics in a user's text."""

    def escaped(match: re.Match[str]) -> str:
        before, after = text[: match.start()][-1:], text[match.end() :][:1]
        is_comparison = match[0] in "<>" and before == " " and after in (" ", "=")
        is_no_link = match[0] in "[]" and not re.search(r"\][(\[:]", text)
        is_sign = match[0] in "+-" and after.isdigit()
        return match[0] if is_comparison or is_no_link or is_sign else f"\\{match[0]}"

    return _MARKUP.sub(escaped, text)


def details_of(record: Record) -> str:
    conclusion, *sentences = record.verdict
    tops = {name: group.top for name, group in record.shown_groups.items()} | {None: record.top}
    parts = [
        wrapped(conclusion),
        _checklist_text(record),
        "\n".join(wrapped(f"- {text}", "  ") for text in sentences),
        *(text_table(top.rename_axis(name)) for name, top in tops.items() if len(top)),
        _estimates(["The posterior"], record.posterior, "report.to_json()"),
        _estimates(record.description, record.estimates, "report.fit.summary()"),
        *(wrapped(f"Note: {caveat}") for caveat in record.caveats),
    ]
    return "\n\n".join(filter(None, parts))


def _estimates(heading: list[str], table: pd.DataFrame | None, whole: str) -> str:
    if table is None or table.empty:
        return ""
    lines = [*map(wrapped, heading), text_table(table.head(_MOST_ESTIMATES), blank=True)]
    if len(table) > _MOST_ESTIMATES:
        lines.append(f"… and {len(table) - _MOST_ESTIMATES:,} more, in {whole}")
    return "\n".join(lines)
