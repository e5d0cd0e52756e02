"""A report as text: the short form that prints, the same in Markdown, and all the details."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pminfluence._core.layout import text_table, wrapped
from pminfluence._core.wording import clipped, counted, told_apart
from pminfluence._report.contents import Contents
from pminfluence._report.listing import Listing
from pminfluence._report.ranks import Rank
from pminfluence._report.sentences import Weight
from pminfluence._results.intervals import Interval, intervals_text

MOST_LINES = 25
"""One screen, or a third of a page."""
_FEWEST_ROWS, _MOST_ROWS = 3, 6
"""Of the table. It shrinks to leave room for what must be said."""
_LONGEST_NAME = 22
"""In letters, so that the table's rows don't wrap."""
_MOST_ESTIMATES = 40
"""In the details. The JSON has them all."""
_MARKUP = re.compile(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])|^[#+-]|(?<=^\d)[.)](?= )")


class Brief(NamedTuple):
    headline: str
    findings: list[str]
    table: pd.DataFrame
    notes: list[str]
    left_out: str


def brief_of(contents: Contents) -> Brief:
    """Within the limit on lines: the findings that matter, the notes, the table, and the rest."""
    headline, *sentences = contents.verdict
    rows = _rows(contents)
    # Less three gaps, the table's heading and the closing line.
    room = MOST_LINES - _n_lines(headline) - 5 - min(len(rows), _FEWEST_ROWS)

    def fitting(texts: list[str], prefix: str) -> list[str]:
        nonlocal room
        kept = []
        for text in texts:
            if (count := _n_lines(f"{prefix}{text}")) <= room:
                kept.append(text)
                room -= count
        return kept

    def of(weight: Weight) -> list[str]:
        return [text for text, its in zip(sentences, contents.weights) if its == weight]

    # A gap sets the findings off, if there are any.
    room -= 1
    findings = fitting(of(Weight.FINDING), "- ")
    caveats = contents.printed_caveats
    notes = fitting(caveats, "Note: ")
    n_rows = min(len(rows), _FEWEST_ROWS + room, _MOST_ROWS)
    room -= max(n_rows - _FEWEST_ROWS, 0)
    n_left = len(of(Weight.FINDING)) - len(findings), len(caveats) - len(notes)
    findings += fitting(of(Weight.REMARK), "- ")
    left = [counted(n, f"more {noun}") for n, noun in zip(n_left, ("finding", "note")) if n]
    table = _table(contents, rows[: max(n_rows, 1)])
    return Brief(headline, findings, table, notes, " and ".join(left) or "the rest")


def _n_lines(text: str) -> int:
    return wrapped(text, "  ").count("\n") + 1


class _Row(NamedTuple):
    """A quantity, and the unit that moves it furthest."""

    rank: int
    name: str
    before: Interval
    unit: str
    after: Interval
    move: float
    is_bound: bool
    """Whether the true move is likely larger."""


def _rows(contents: Contents) -> list[_Row]:
    """What was asked for comes first, then what moves far, and then the rest by rank."""
    furthest: dict[str, _Row] = {}
    first = "group" if contents.is_clustered else "case"
    for noun, part in [(first, contents), *contents.shown_groups.items()]:
        for row in _furthest(part.listing, part.table.index, noun):
            if row.name not in furthest or abs(row.move) > abs(furthest[row.name].move):
                furthest[row.name] = row
    return sorted(
        furthest.values(),
        key=lambda row: (row.rank != Rank.ASKED, abs(row.move) < 1, row.rank, -abs(row.move)),
    )


def _furthest(listing: Listing, labels: pd.Index, noun: str) -> list[_Row]:
    rows, short = [], told_apart(labels[listing.positions], _LONGEST_NAME)
    for j, (name, (estimate, scale, low, high)) in enumerate(listing.estimates.iterrows()):
        if np.isnan(moves := listing.moves[:, j]).all() or not scale > 0:
            continue
        i = int(np.nanargmax(np.abs(moves)))
        after = Interval(estimate + moves[i] * scale, *listing.ends[i, j])
        unit = f"{clipped(noun, 12)} {short[i]}"
        before, is_bound = Interval(estimate, low, high), listing.ways[i] == "unsettled"
        rows.append(_Row(listing.ranks[j], str(name), before, unit, after, moves[i], is_bound))
    return rows


def summary_table(contents: Contents, most: int) -> pd.DataFrame:
    return _table(contents, _rows(contents)[:most])


def _table(contents: Contents, rows: list[_Row]) -> pd.DataFrame:
    is_posterior = contents.posterior is not None
    rows = sorted(rows, key=lambda row: row.rank)
    columns = [
        f"{'mean' if is_posterior else 'estimate'} [95%]",
        "moved most by",
        "without it",
        f"move ({'sd' if is_posterior else 'se'})",
    ]
    cells, names = [], told_apart((row.name for row in rows), _LONGEST_NAME)
    for row in rows:
        before, after = intervals_text(row.before, row.after)
        move = f"{row.move:+.2f}{' or more' * row.is_bound}"
        cells.append([before, row.unit, after, move])
    return pd.DataFrame(cells, names, columns, object)


def as_text(brief: Brief, details: str) -> str:
    closing = f"{details} gives {brief.left_out}."
    parts = [
        wrapped(brief.headline),
        "\n".join(wrapped(f"- {text}", "  ") for text in brief.findings),
        text_table(brief.table) * bool(len(brief.table)),
        "\n".join([*(wrapped(f"Note: {note}") for note in brief.notes), closing]),
    ]
    return "\n\n".join(filter(None, parts))


def as_markdown(contents: Contents) -> str:
    """With every note, for a reader of the paper can't ask for the details."""
    brief = brief_of(contents)
    table = brief.table.reset_index(names="")
    rows = [list(table), ["---"] * table.shape[1], *table.map(_plain).to_numpy().tolist()]
    parts = [
        _plain(brief.headline),
        "\n".join(f"- {_plain(text)}" for text in brief.findings),
        "\n".join(f"| {' | '.join(row)} |" for row in rows) * bool(len(table)),
        *(f"*Note:* {_plain(note)}" for note in contents.printed_caveats),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _plain(text: str) -> str:
    """So that Markdown reads no link, emphasis, HTML or mathematics in a user's text."""

    def escaped(match: re.Match[str]) -> str:
        before, after = text[: match.start()][-1:], text[match.end() :][:1]
        is_comparison = match[0] in "<>" and before == " " and after in (" ", "=")
        is_no_link = match[0] in "[]" and not re.search(r"\][(\[:]", text)
        is_sign = match[0] in "+-" and after.isdigit()
        return match[0] if is_comparison or is_no_link or is_sign else f"\\{match[0]}"

    return _MARKUP.sub(escaped, text)


def details_of(contents: Contents) -> str:
    headline, *sentences = contents.verdict
    parts = [
        wrapped(headline),
        "\n".join(wrapped(f"- {text}", "  ") for text in sentences),
        *(text_table(group.top.rename_axis(name)) for name, group in contents.shown_groups.items()),
        text_table(contents.top.rename_axis(None)),
    ]
    if contents.posterior is not None:
        parts.append(_estimates(["The posterior"], contents.posterior, "report.to_json()"))
    if contents.estimates is not None:
        parts.append(_estimates(contents.description, contents.estimates, "report.fit.summary()"))
    return "\n\n".join([*parts, *(wrapped(f"Note: {caveat}") for caveat in contents.caveats)])


def _estimates(heading: list[str], table: pd.DataFrame, whole: str) -> str:
    lines = [*map(wrapped, heading), text_table(table.head(_MOST_ESTIMATES), blank=True)]
    if len(table) > _MOST_ESTIMATES:
        lines.append(f"… and {len(table) - _MOST_ESTIMATES:,} more, in {whole}")
    return "\n".join(lines)
