"""Running PyMC's sampler, and adding each case's log-likelihood to its draws."""

from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr
from rich.console import Console

from pminfluence._core.arrays import Array
from pminfluence._core.compat import as_datatree
from pminfluence._fitting.objective import Objective, weighted_terms


def run_sampler(model: Any, **kwargs: Any) -> xr.DataTree:
    kwargs.setdefault("progressbar", _on_a_screen())
    return as_datatree(pm.sample(model=model, **kwargs))


def _on_a_screen() -> bool:
    console = Console()
    return console.is_terminal or console.is_jupyter


def add_log_likelihood(
    tree: xr.DataTree, name: str, objective: Objective, points: Array, labels: pd.Index
) -> None:
    posterior = tree["posterior"]
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "case": labels}
    terms = weighted_terms(objective, points).reshape([len(values) for values in coords.values()])
    tree["log_likelihood"] = xr.Dataset({name: (list(coords), terms)}, coords)
