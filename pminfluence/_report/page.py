"""The report as one HTML page."""

import base64
import io
import numbers
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jinja2
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pminfluence import __version__
from pminfluence._arrays import largest
from pminfluence._influence.result import sheet_of
from pminfluence._layout import cell_text, missing_as_nan
from pminfluence._plots.agreement import plot_agreement
from pminfluence._plots.influence import plot_influence
from pminfluence._report.exports import FORMAT_VERSION
from pminfluence._report.findings import Findings
from pminfluence._report.sentences import estimates_table, headline, sentences, top_cases
from pminfluence._wording import printable

_MOST_CASES = 1000
_MOST_ROWS = 50
_MOST_COLUMNS = 30
_MEANINGS = {
    "curvature": "How sharply the fit moves when the case is perturbed a little: Cook's normal "
    "curvature, from the model's exact gradients and Hessian. With no mode, it is the posterior's.",
    "conformal": "The case's share of the total curvature.",
    "p_value": "Responses were simulated from the fit, censored as the data were, and refitted. "
    "This is the share of those data sets in which any case had so large a curvature.",
    "cook": "The squared length, in standard errors, of the estimates' move without the case, "
    "by one Newton step.",
    "exact_cook": "The same by a real refit, for the top cases. It is infinite where a coefficient "
    "rests on that case alone.",
    "residual": "The quantile residual, which is standard normal under the model. For a censored "
    "case it is drawn at random within the case's range.",
    "leverage": "How much the case's fitted mean moves for each unit of its own response.",
    "posterior_curvature": "Twice the posterior variance of the case's log-likelihood. It equals "
    "the curvature where the posterior is Gaussian.",
    "mcse": "The Monte Carlo standard error of that.",
    "kl": "The divergence between the posteriors with and without the case, by Pareto-smoothed "
    "importance sampling.",
    "pareto_k": "Above 0.7, kl can't be trusted.",
    "flagged": "The curvature is beyond the cutoff.",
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


def _picture(plot: Callable[..., Any], caption: str) -> dict[str, str]:
    # The browser sets the text, so it needs no glyph that matplotlib's fonts lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": "pminfluence", "text.usetex": False}
    with mpl.rc_context(style), warnings.catch_warnings(), plt.ioff():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        collection = plot(backend="matplotlib", visuals={"points": {"rasterized": True}})
        figure, buffer = collection.viz["figure"].item(), io.BytesIO()
        try:
            figure.savefig(buffer, format="svg", dpi=160, metadata={"Date": None})
        finally:
            plt.close(figure)
    return {"data": base64.b64encode(buffer.getvalue()).decode(), "caption": caption}


def _pictures(found: Findings) -> list[dict[str, str]]:
    plots = [
        (
            partial(plot_influence, found.main),
            "Each case's influence. The dashed line is the cutoff.",
        )
    ]
    if found.fit and found.posterior:
        caption = "The curvature against the posterior's. On the dashed line they are equal."
        plots.append((partial(plot_agreement, found.main, found.posterior), caption))
    if found.unmasking and found.masked:
        caption = "How far out each case is, as a prediction from the plausible ones."
        plots.append((partial(plot_influence, found.unmasking), caption))
    captions = {
        "residual": "How far each response lies from the model.",
        "leverage": "How much each case's fitted mean follows its own response.",
    }
    plots += [(partial(plot_influence, own), captions[name]) for name, own in found.others.items()]
    return [_picture(plot, caption) for plot, caption in plots]


def render(found: Findings, table: pd.DataFrame, caveats: Sequence[str]) -> str:
    suspects, data = [*found.main.flagged, *found.masked], sheet_of(found.main).units.table
    rows = None
    if suspects and data is not None and len(data.columns):
        places = data.index.get_indexer(pd.Index(suspects[:_MOST_ROWS], tupleize_cols=False))
        rows = _grid(data.iloc[places, :_MOST_COLUMNS], exact=True)
        rows["is_cut"] = len(suspects) > _MOST_ROWS or len(data.columns) > _MOST_COLUMNS
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pminfluence._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    top = table.iloc[largest(table["curvature"].to_numpy(), _MOST_CASES)]
    return environment.get_template("page.html").render(
        description=found.fit.summary().attrs["description"] if found.fit else [],
        headline=headline(found),
        is_clean=not suspects,
        sentences=sentences(found),
        caveats=caveats,
        top=_grid(top_cases(found, table), suspects),
        estimates=found.fit and _grid(estimates_table(found)),
        has_refit=found.refit is not None,
        rows=rows,
        pictures=_pictures(found),
        cases=_grid(top, suspects),
        n_cases=len(table),
        meanings={name: _MEANINGS[name] for name in table.columns},
        version=__version__,
        format_version=FORMAT_VERSION,
    )
