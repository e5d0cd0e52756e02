"""Fills the page's template."""

import base64
import hashlib
import re
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from pminfluence import __version__
from pminfluence._core.wording import listing
from pminfluence._report.checks import beyond_cutoff
from pminfluence._report.page.charts import forests, prior_curves
from pminfluence._report.page.views import View, estimates_grid, grid
from pminfluence._report.record import MOST_LISTED, Rank, Record, Weight
from pminfluence._report.text import checklist, shown_checks, summary_table
from pminfluence._results.result import CHANGES, Interval, chance_text, intervals_text

# What the page's words and figures mean, and links to that from its sentences.

WORDS = {
    "drives": "Without that case or group, some estimate moves by a standard error or more, or "
    "can't be made at all. With a posterior, a mean moves by a posterior s.d. or more. That is a "
    "fact about these data. It is no test, and no reason to delete the case.",
    "surprising": "The case has more influence than the model itself would give to any case, in "
    "95% of the data sets that it could have made; or with draws, its response lies further out. "
    "The table and the files call it flagged.",
    "flagged": "The case is beyond the cutoff. With a rule of thumb for a cutoff, as here, some "
    "cases are flagged in most clean data sets.",
    "borderline": "The case is so near the bar for surprising that another random seed may put it "
    "on the other side.",
    "masked": "The case is not surprising by itself, because similar cases pull the fit towards "
    "it. A fit to the bulk of the data finds it implausible.",
    "posterior s.d.": "The posterior standard deviation with all the data, which is the unit of a "
    "move. A 95% interval is about four of them wide. Figures in brackets are such intervals.",
    "standard errors": "The estimate's uncertainty with all the data, which is the unit of a move. "
    "A 95% interval is about four of them wide. Figures in brackets are such intervals.",
    "leverage": "How closely the fit follows that case: how much its fitted mean moves for each "
    "unit of its own response. For a count or a group, it is its share of the information. A case "
    "with unusual predictors has a high one.",
    "residual": "How far the response lies from what the model expects, on the scale of a standard "
    "normal variable. For a count or a censored case it is drawn at random within its range.",
    "error distribution": "How the responses are spread about their means, such as a normal or a "
    "Student-t. Its scale, often called sigma, says how widely they scatter.",
    "twice or half its width": "The prior is stretched about its centre: Normal(0, 1) becomes "
    "Normal(0, 2), and then Normal(0, 0.5).",
    "half its weight": "The prior's density is raised to the power 0.5, which doubles the variance "
    "of a normal prior. A prior matters if that moves a mean by 0.2 posterior s.d.",
    "unsettled": "The posterior after that change could not be worked out well enough, so its "
    "figures are withheld. Where the draws already show a large move, it is given with “or more”.",
    "mode": "The single most probable value of all the parameters. With draws it gives Cook's "
    "curvature, and no verdict.",
}
COLUMNS = {
    "move": "The largest move of any estimate without the case, in the unit above.",
    "claim_probability": "The claim's probability without the case.",
    "curvature": "How sharply the fit moves when the case is given a little less weight: Cook's "
    "normal curvature. About 2 means a move of one standard error. With no mode, it is the "
    "posterior's.",
    "conformal": "The case's share of the total curvature.",
    "p_value": "Responses were simulated from the fit, censored as the data were, and refitted. "
    "This is the share of those data sets in which any case had so large a curvature. With "
    "draws, it is the chance of so extreme a response given the others, times the number of cases.",
    "cook": "The squared length, in standard errors, of the estimates' move without the case, "
    "by one Newton step.",
    "exact_cook": "The squared length, in standard errors, of the estimates' move in a refit "
    "without the case. It is infinite where a coefficient rests on that case alone.",
    "posterior_curvature": "Twice the posterior variance of the case's log-likelihood. It equals "
    "the curvature where the posterior is normal.",
    "mcse": "The Monte Carlo standard error of the posterior's curvature.",
    "kl": "The Kullback–Leibler divergence between the posteriors with and without the case. "
    "It is blank where reweighting can't give it.",
    "pareto_k": "Above 0.7, reweighting the draws can't give kl.",
}
_FORMS = {
    "drives": "drives?",
    "standard errors": "standard errors?",
    "residual": "residuals?",
    "posterior s.d.": r"posterior s\.d\.|standard deviation",
    "error distribution": "error distribution|errors' scale",
}
_PATTERN = re.compile(
    "|".join(rf"(?<![\w\[])({_FORMS.get(word, word)})(?![\w\]])" for word in WORDS)
)


def anchor(word: str) -> str:
    return "word-" + re.sub(r"\W+", "-", word).strip("-")


def linked(sentence: str) -> list[tuple[str, str | None]]:
    """Its pieces, each with the word that it stands for, if it is that word's first use."""
    pieces: list[tuple[str, str | None]] = []
    start = 0
    for match in _PATTERN.finditer(sentence):
        assert match.lastindex
        if (word := list(WORDS)[match.lastindex - 1]) not in dict(pieces).values():
            pieces += [(sentence[start : match.start()], None), (match[0], word)]
            start = match.end()
    return [*pieces, (sentence[start:], None)]


# Fills the page's template.

FORMAT_VERSION = 4
_MOST_BYTES = 2_900_000
"""Under 3 MB, so that a notebook can hold the page and mail can carry it."""
_FEWEST_CASES = 20
"""However large the page, the cases that the text names stay."""
_SCRIPTS = (
    *("elements.js", "estimates.js", "forest.js", "tables.js", "printing.js", "panel.js"),
    "explore.js",
)


def _text(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _assumptions(record: Record) -> list[dict[str, Any]]:
    """The pictures of the other priors, and of the other likelihoods."""
    parts = []
    for name, title in ("priors", "With other priors"), ("likelihood", "With another likelihood"):
        own = record.tried.get(name)
        labels = (
            [text.removeprefix("with ").removeprefix("the prior on ") for text in own.wordings]
            if own
            else []
        )
        part = {
            "curves": record.claim and name == "priors" and prior_curves(record.claim),
            "forests": forests(own.moves, labels, own.chances) if own else [],
            "table": name == "priors" and not own and _at_half_weight(record),
        }
        parts += [part | {"key": name, "title": title}] * any(part.values())
    return parts


def _at_half_weight(record: Record) -> dict[str, Any] | None:
    """What a report of format 7 has of its priors."""
    if not (changes := record.facts.get("priors")) or record.posterior is None:
        return None
    rows = {}
    for name, facts in changes.items():
        before = Interval.in_summary(record.posterior.loc[facts["quantity"]])
        texts = intervals_text(before, Interval(facts["mean"], facts["low"], facts["high"]))
        rows[name] = [facts["quantity"], *texts, round(facts["move"], 2)]
        if facts["method"] == "unsettled":
            rows[name] = ["", "", "unsettled", np.nan]
    table = pd.DataFrame.from_dict(rows, "index", columns=["moves most", "from", "to", "move"])
    if claim := record.claim:
        table["the claim"] = claim.prior_probability.map(lambda p: chance_text(p, 0.01), "ignore")
    return estimates_grid(table.sort_values("move", key=abs, ascending=False).rename_axis("prior"))


def _checks(record: Record, pictures: dict[str, str]) -> list[dict[str, Any]]:
    """`pictures` has the key of each check's, by its name."""
    if not record.has_checklist:
        return []
    lines = zip(shown_checks(record).index, checklist(record).itertuples())
    return [
        {"name": short, "status": status, "range": ends, "text": text, "key": pictures.get(name)}
        for name, (short, status, ends, text) in lines
    ]


def _of_errors(record: Record) -> str:
    """The opening of a sentence that says what such as sigma is."""
    ranks = zip(record.moves.estimates.index, record.moves.ranks)
    names = [name for name, rank in ranks if rank == Rank.ERROR_LAW]
    return f"{listing(names, 4)} {'belongs' if len(names) == 1 else 'belong'} to" * bool(names)


def render(record: Record) -> str:
    """With fewer cases, if wide rows or many groupings would make it large."""
    most = MOST_LISTED
    while (size := len((page := _filled(record, most)).encode())) > _MOST_BYTES:
        if most == _FEWEST_CASES:
            break
        most = max(int(most * 0.9 * _MOST_BYTES / size) // 10 * 10, _FEWEST_CASES)
    return page


def _filled(record: Record, most: int) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    records: dict[Any, Record] = {None: record, **record.shown_groups}
    views = [View(section, name, most) for name, section in records.items() if len(record.top)]
    # On a grouping's own page that may be itself, which is the first view.
    leading = record.leading_grouping
    script = "\n".join(['"use strict";', *map(_text, _SCRIPTS)])
    shown, assumptions = [view.shown() for view in views], _assumptions(record)
    first = next((i for i, name in enumerate(records) if name == leading), 0)
    names = [x.checks.index[0] for x in records.values()]
    pictures = {name: str(i) for i, (name, x) in enumerate(zip(names, shown)) if x["forests"]}
    checks = _checks(record, pictures | {part["key"]: part["key"] for part in assumptions})
    changing = [x["key"] for x in checks if x["status"] == CHANGES and x["key"]]
    environment.globals.update(linked=linked, anchor=anchor, words=WORDS)
    columns = {"move", *(name for section in records.values() for name in section.table)}
    meanings = {name: text for name, text in COLUMNS.items() if name in columns}
    return environment.get_template("page.html").render(
        title=record.title,
        description=record.description,
        headline=record.verdict[0],
        has_claim=record.claim is not None,
        is_clean=record.is_clean,
        is_posterior=record.posterior is not None,
        odd=beyond_cutoff("p_value" in record.table),
        checks=checks,
        lead=checks and checklist(record).columns[1],
        baseline=record.claim and chance_text(record.claim.baseline),
        assumptions=assumptions,
        opened=first if str(first) in changing or not changing else changing[0],
        has_lost=any("lost" in view.marks.kinds for view in views),
        of_errors=_of_errors(record),
        findings=record.sentences(Weight.FINDING),
        caveats=record.printed_caveats,
        detail_caveats=record.detail_caveats,
        summary=grid(summary_table(record).rename_axis("name")),
        views=shown,
        first=first,
        data=[view.data(views[0]) for view in views],
        posterior=estimates_grid(record.posterior),
        meanings=WORDS | meanings,
        style=_text("page.css"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
        format_version=FORMAT_VERSION,
    )
