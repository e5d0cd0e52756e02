"""Fills the page's template."""

import base64
import hashlib
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from pminfluence import __version__
from pminfluence._core.threads import keeps_settings
from pminfluence._core.wording import listing
from pminfluence._report.contents import Contents
from pminfluence._report.listing import MOST_CASES
from pminfluence._report.page import glossary
from pminfluence._report.page.grids import estimates_grid, grid
from pminfluence._report.page.views import View
from pminfluence._report.ranks import Rank
from pminfluence._report.sentences import Weight
from pminfluence._report.text import summary_table
from pminfluence._results.intervals import Interval, chance_text, intervals_text

FORMAT_VERSION = 3
_MOST_BYTES = 2_900_000
"""Under 3 MB, so that a notebook can hold the page and mail can carry it."""
_FEWEST_CASES = 20
"""However large the page, the cases that the text names stay."""
_SUMMARY_ROWS = 12
"""The forest plot has the other estimates."""
_SCRIPTS = (
    *("elements.js", "estimates.js", "forest.js", "tables.js", "printing.js", "panel.js"),
    "explore.js",
)


def _text(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _priors(contents: Contents) -> dict[str, Any] | None:
    if not (priors := contents.facts.get("priors")) or contents.posterior is None:
        return None
    rows = {}
    for name, found in priors.items():
        before = Interval.in_summary(contents.posterior.loc[found["quantity"]])
        texts = intervals_text(before, Interval(found["mean"], found["low"], found["high"]))
        rows[name] = [found["quantity"], *texts, round(found["move"], 2)]
    table = pd.DataFrame.from_dict(rows, "index", columns=["moves most", "from", "to", "move"])
    if contents.claim and len(contents.claim.prior_probability):
        table["the claim's probability"] = contents.claim.prior_probability.map(chance_text)
    return estimates_grid(
        table.sort_values("move", key=abs, ascending=False).rename_axis("prior on")
    )


def _of_errors(contents: Contents) -> str:
    """The opening of a sentence that says what such as sigma is."""
    ranks = zip(contents.listing.estimates.index, contents.listing.ranks)
    names = [name for name, rank in ranks if rank == Rank.ERROR_LAW]
    return f"{listing(names, 4)} {'belongs' if len(names) == 1 else 'belong'} to" * bool(names)


@keeps_settings
def render(contents: Contents) -> str:
    """With fewer cases, if wide rows or many groupings would make it large."""
    most = MOST_CASES
    while (size := len((page := _filled(contents, most)).encode())) > _MOST_BYTES:
        if most == _FEWEST_CASES:
            break
        most = max(int(most * 0.9 * _MOST_BYTES / size) // 10 * 10, _FEWEST_CASES)
    return page


def _filled(contents: Contents, most: int) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    all_contents: dict[Any, Contents] = {None: contents, **contents.shown_groups}
    views = [View(section, name, most) for name, section in all_contents.items()]
    script = "\n".join(['"use strict";', *map(_text, _SCRIPTS)])
    environment.globals.update(linked=glossary.linked, anchor=glossary.anchor, words=glossary.WORDS)
    columns = {"move", *(name for section in all_contents.values() for name in section.table)}
    meanings = {name: text for name, text in glossary.COLUMNS.items() if name in columns}
    return environment.get_template("page.html").render(
        title=contents.title,
        description=contents.description,
        headline=contents.verdict[0],
        has_claim=contents.claim is not None,
        is_clean=contents.is_clean,
        is_posterior=contents.posterior is not None,
        odd=views[0].odd,
        has_lost=any("lost" in view.marks.kinds for view in views),
        of_errors=_of_errors(contents),
        findings=views[0].sentences(Weight.FINDING),
        caveats=contents.printed_caveats,
        detail_caveats=contents.detail_caveats,
        summary=grid(summary_table(contents, _SUMMARY_ROWS).rename_axis("name")),
        priors=_priors(contents),
        views=[view.shown() for view in views],
        first=list(all_contents).index(contents.leading_grouping),
        data=[view.data(views[0]) for view in views],
        posterior=estimates_grid(contents.posterior),
        meanings=glossary.WORDS | meanings,
        style=_text("page.css"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
        format_version=FORMAT_VERSION,
    )
