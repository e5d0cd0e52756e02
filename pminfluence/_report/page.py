"""The report as one HTML page."""

import base64
import io
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jinja2
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pminfluence import __version__
from pminfluence._arrays import largest
from pminfluence._layout import cell_text, missing_as_nan
from pminfluence._plots.agreement import plot_agreement
from pminfluence._plots.influence import plot_influence
from pminfluence._report.account import Account, Picture
from pminfluence._report.exports import FORMAT_VERSION
from pminfluence._threads import DRAWING_LOCK, keeps_settings
from pminfluence._wording import printable

_MOST_CASES = 1000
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


def _cell(value: Any, exact: bool = False) -> dict[str, Any]:
    value = missing_as_nan(value)
    text = cell_text(value, blank=True)
    if not isinstance(value, numbers.Real | np.bool_):
        return {"text": text, "number": None}
    number = float(value)
    if exact and isinstance(value, float) and text:
        text = f"{number:.12g}"
    key = "" if np.isnan(number) else repr(float(np.nan_to_num(number)))
    return {"text": "∞" if text == "inf" else text, "number": key}


def _grid(frame: pd.DataFrame, marked: Sequence[Any] = (), exact: bool = False) -> dict[str, Any]:
    marks = frame.index.isin(list(marked))
    return {
        "head": [
            {"text": printable(frame.index.name or ""), "numeric": False},
            *({"text": printable(n), "numeric": v.dtype.kind in "biuf"} for n, v in frame.items()),
        ],
        "rows": [
            {"label": _cell(label, True), "marked": mark, "cells": [_cell(v, exact) for v in row]}
            for label, mark, row in zip(frame.index, marks, frame.itertuples(False, None))
        ],
    }


def _picture(picture: Picture) -> dict[str, str]:
    results, caption = picture
    plot: Callable[..., Any] = plot_influence if len(results) == 1 else plot_agreement
    # The browser sets the text, so it needs no glyph that matplotlib's fonts lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": "pminfluence", "text.usetex": False}
    with DRAWING_LOCK, mpl.rc_context(style), warnings.catch_warnings(), plt.ioff():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        collection = plot(*results, backend="matplotlib", visuals={"points": {"rasterized": True}})
        figure, buffer = collection.viz["figure"].item(), io.BytesIO()
        try:
            figure.savefig(buffer, format="svg", dpi=160, metadata={"Date": None})
        finally:
            plt.close(figure)
    return {"data": base64.b64encode(buffer.getvalue()).decode(), "caption": caption}


@keeps_settings
def render(account: Account) -> str:
    table, others, estimates = account.table, account.alternatives, account.estimates
    marked = [*account.drivers, *account.flagged, *account.masked]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pminfluence._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    of_groups = [
        Picture(own.pictures[0].results, f"Each group by {printable(name)}.")
        for name, own in account.shown_groups.items()
    ]
    # A driver's curvature can be the smallest of all.
    sizes = np.where(table.index.isin(account.drivers), np.inf, table["curvature"])
    return environment.get_template("page.html").render(
        description=account.description,
        headline=account.verdict[0],
        is_clean=account.is_clean,
        sentences=account.verdict[1:],
        caveats=account.caveats,
        top=_grid(account.top, marked),
        groups={
            printable(name): _grid(own.top.rename_axis(name), [*own.drivers, *own.flagged])
            for name, own in account.shown_groups.items()
        },
        estimates=None if estimates is None else _grid(estimates),
        posterior=None if account.posterior is None else _grid(account.posterior),
        has_refit=estimates is not None and "without" in estimates,
        alternatives=None if others is None or others.empty else _grid(others),
        rows=None if account.rows is None else _grid(account.rows, exact=True),
        rows_are_cut=account.rows_are_cut,
        pictures=[_picture(own) for own in [*of_groups, *account.pictures]],
        cases=_grid(table.iloc[largest(sizes, _MOST_CASES)], marked),
        n_cases=len(table),
        meanings={name: _MEANINGS[name] for name in table.columns},
        version=__version__,
        format_version=FORMAT_VERSION,
    )
