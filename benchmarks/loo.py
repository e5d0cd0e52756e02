"""python benchmarks/loo.py [NAME[:GROUPING] ...]: `pmi.loo` against refits, and `az.loo` beside it.

The truth is a refit by nutpie for every group, and for every row whose Pareto k is above 0.7. The
other rows keep ArviZ's figure. A refit's mean of the unit's density is off by up to 0.5 for one
outlier, so its draws are joined to the full fit's by bridge sampling.
The refits share one compiled model, so they are quicker than those of `az.reloo`.
"""

import logging
import sys
import time
import warnings
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from analyses import ANALYSES, row_terms, sample
from common import heading, row
from scipy import stats

import pminfluence as pmi
from pminfluence._posterior.evidence import bridged

USUAL = [
    *("vaccine_trials", "kidney_infections:patient", "theophylline"),
    *("job_training", "galaxies", "outlier"),
]
LONGER = 2
"""Times the usual draws, for a steadier truth. Its time is scaled back."""
X, Y = np.random.default_rng(1).normal(size=(2, 60))
Y = Y + X + 25 * (np.arange(60) == 7)


def outlier() -> pm.Model:
    with pm.Model() as model:
        mean = pm.Flat("a") + pm.Flat("b") * X
        pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=Y)
    return model


def exact_for_outlier(case: int) -> float:
    """No feasible number of refit draws reaches this row, but its law is known."""
    design = np.c_[np.ones(60), X]
    others, y = np.delete(design, case, 0), np.delete(Y, case)
    beta, (squares,), *_ = np.linalg.lstsq(others, y)
    spread = 1 + design[case] @ np.linalg.solve(others.T @ others, design[case])
    return stats.t.logpdf(Y[case], 56, design[case] @ beta, np.sqrt(squares / 56 * spread))


def refitter(model: pm.Model, n_rows: int) -> Any:
    """The model with a mask that takes rows out, and their summed log-likelihood as a variable."""
    with model:
        gone = pm.math.switch(pm.Data("gone", np.zeros(n_rows)) > 0, row_terms(model), 0).sum()
        pm.Potential("taken_out", -pm.Deterministic("left_out", gone))
    return nutpie.compile_pymc_model(model, var_names=["left_out"])


def one(label: str) -> None:
    name, _, by = label.partition(":")
    build = outlier if name == "outlier" else ANALYSES[name]
    idata = sample(name, model := build(), random_seed=1)
    start = time.process_time()
    ours = pmi.loo(idata, model, by=by or None, progressbar=False)
    seconds = time.process_time() - start

    # PyMC refuses to copy a model with starting values.
    model.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    (terms,) = idata["log_likelihood"].data_vars.values()
    members = np.eye(terms.shape[2])
    if by:
        part = pmi.diagnose(model, idata, at_mode=False, progressbar=False).groups[by]
        members = np.array([part.rows_of(group) for group in part.table.index], float)
    summed = xr.DataArray(terms.values @ members.T, dims=["chain", "draw", "unit"])
    idata["log_likelihood"] = xr.Dataset(
        {"y": summed}, {dim: terms[dim] for dim in summed.dims[:2]}
    )
    theirs = az.loo(idata, pointwise=True)

    truth, times = theirs.elpd_i.values.copy(), []
    compiled = refitter(build(), terms.shape[2])
    for unit in np.flatnonzero((theirs.pareto_k.values > 0.7) | bool(by)):
        start = time.process_time()
        options = {"chains": 4, "cores": 1, "seed": 1, "target_accept": 0.9, "progress_bar": False}
        drawn = nutpie.sample(
            compiled.with_data(gone=members[unit]), draws=1000 * LONGER, **options
        )
        times.append((time.process_time() - start) * 2 / (1 + LONGER))
        logs = drawn["posterior"]["left_out"].values
        truth[unit] = bridged(logs.ravel(), summed.values[..., unit].ravel()).log_ratio
        truth[unit] = exact_for_outlier(unit) if name == "outlier" else truth[unit]
    n_high = int((theirs.pareto_k > 0.7).sum())
    n_ours = int((ours.pareto_k["method"] != "psis").sum())
    errors = [f"{total - truth.sum():+.2f}" for total in (ours.elpd, theirs.elpd)]
    refits = float(n_high * np.mean(times)) if times else 0.0
    row(label, f"{truth.sum():.2f}", *errors, n_high, n_ours, seconds, refits)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    counts = "High k in `az.loo`", "Recomputed by us"
    heading(
        "Analysis", "elpd by refits", "Our error", "`az.loo`'s", *counts, "Ours (s)", "Refits (s)"
    )
    for label in sys.argv[1:] or USUAL:
        one(label)
