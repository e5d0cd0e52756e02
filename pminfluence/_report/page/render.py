"""Fills the page's template."""

import base64
import hashlib
from importlib import resources
from typing import Any

import jinja2

from pminfluence import __version__
from pminfluence._core.threads import keeps_settings
from pminfluence._report.contents import Contents
from pminfluence._report.listing import MOST_CASES
from pminfluence._report.page.grids import grid
from pminfluence._report.page.views import View

FORMAT_VERSION = 2
_MOST_BYTES = 2_900_000
"""Under 3 MB, so that a notebook can hold the page and mail can carry it."""
_FEWEST_CASES = 20
"""However large the page, the cases that the text names stay."""
_MOST_ESTIMATES = 500
"""More are effects, which nobody reads as a table."""
_SCRIPTS = "elements.js", "estimates.js", "tables.js", "panel.js", "explore.js"
_MEANINGS = {
    "curvature": "How sharply the fit moves when the case is perturbed a little: Cook's normal "
    "curvature, from the model's exact gradients and Hessian. With no mode, it is the posterior's.",
    "conformal": "The case's share of the total curvature.",
    "p_value": "Responses were simulated from the fit, censored as the data were, and refitted. "
    "This is the share of those data sets in which any case had so large a curvature. With no "
    "mode, it is the response's tail under its leave-one-out law, times the number of cases.",
    "cook": "The squared length, in standard errors, of the estimates' move without the case, "
    "by one Newton step.",
    "exact_cook": "The same by a real refit, for the top cases. It is infinite where a coefficient "
    "rests on that case alone.",
    "residual": "The quantile residual, which is standard normal under the model. For a count "
    "or a censored case it is drawn at random within the case's range.",
    "leverage": "How much the case's fitted mean moves for each unit of its own response. For "
    "a discrete response or a cluster, it is its share of the information about the estimates.",
    "posterior_curvature": "Twice the posterior variance of the case's log-likelihood. It equals "
    "the curvature where the posterior is Gaussian.",
    "neighbour": "The case looks odd only because it is judged given another, which is off.",
    "posterior_move": "The largest move of a posterior mean without the case, in posterior s.d.",
    "mcse": "The Monte Carlo standard error of the posterior's curvature.",
    "kl": "The divergence between the posteriors with and without the case, by Pareto-smoothed "
    "importance sampling.",
    "pareto_k": "Above 0.7, kl can't be trusted.",
    "drives": "Without the case some estimate moves by a standard error or more, or there is none. "
    "That is a fact about these data, and no test. With a posterior, the estimates are its means.",
    "flagged": "The curvature is beyond the cutoff; or with no mode, the p-value is small.",
    "masked": "Not flagged, but implausible, at a family-wise 5%, as a prediction from a fit that "
    "starts with the best-fitting three quarters of the cases.",
}


def _text(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _estimates(frame: Any) -> dict[str, Any] | None:
    if frame is None or frame.empty:
        return None
    return grid(frame.head(_MOST_ESTIMATES)) | {"n_more": max(len(frame) - _MOST_ESTIMATES, 0)}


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
    estimates = contents.estimates
    columns = dict.fromkeys(name for section in all_contents.values() for name in section.table)
    return environment.get_template("page.html").render(
        description=contents.description,
        headline=contents.verdict[0],
        is_clean=contents.is_clean,
        sentences=contents.verdict[1:],
        caveats=contents.caveats,
        views=[view.shown() for view in views],
        first=list(all_contents).index(contents.leading_grouping),
        data=[view.data(views[0]) for view in views],
        estimates=_estimates(estimates),
        posterior=_estimates(contents.posterior),
        alternatives=_estimates(contents.alternatives),
        has_refit=estimates is not None and "without" in estimates,
        meanings={name: _MEANINGS[name] for name in columns},
        style=_text("page.css"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
        format_version=FORMAT_VERSION,
    )
