"""Users' own models, against PyMC's and ArviZ's own tools."""

import os
import tempfile
import tracemalloc

import arviz_stats
import numpy as np
import pymc as pm
import xarray as xr
from common import heading, in_new_process, row, timed

import pminfluence as pmi


def cold_tobit(ours: bool) -> tuple[float]:
    data = pmi.load_dataset("mroz")
    design = data.assign(one=1.0)[["one", "age", "education", "youngkids", "experience"]].to_numpy()
    with pm.Model() as model:
        latent = pm.Normal.dist(
            design @ pm.Normal("beta", 0, 10, shape=5), pm.HalfNormal("sigma", 10)
        )
        pm.Censored("wage", latent, lower=0, upper=None, observed=data["wage"])

    def by_pymc() -> None:
        mode = pm.find_MAP(model=model, progressbar=False)
        model.compile_d2logp(negate_output=False)({v.name: mode[v.name] for v in model.value_vars})

    return timed((lambda: pmi.local_influence(pmi.fit_model(model))) if ours else by_pymc, 1)[:1]


def many_parameters() -> None:
    rng = np.random.default_rng(1)
    groups, x = rng.integers(497, size=20_000), rng.normal(size=20_000)
    y = rng.normal(size=497)[groups] + x + rng.normal(size=20_000)
    with pm.Model() as model:
        effects = pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=497)
        pm.Normal("y", effects[groups] + pm.Normal("slope") * x, pm.HalfNormal("sigma"), observed=y)
    seconds, _ = timed(lambda: pmi.local_influence(pmi.fit_model(model)), 1)
    row("500 parameters, 20,000 cases: `fit_model` and curvature", seconds, "", "", "")


def posterior(n_cases: int) -> xr.DataTree:
    rng = np.random.default_rng(1)
    mu = rng.normal(0, n_cases**-0.5, (4, 1000))
    terms = mu[..., None] - rng.normal(size=n_cases)
    terms **= 2
    terms *= -0.5
    groups = {
        "posterior": {"mu": (("chain", "draw"), mu)},
        "log_likelihood": {"y": (("chain", "draw", "case"), terms)},
    }
    return xr.DataTree.from_dict({name: xr.Dataset(group) for name, group in groups.items()})


def main() -> None:
    heading("Work", "Ours (s)", "Peer", "Peer (s)", "Ours over the peer's")
    times = []
    for ours in (True, False):
        with tempfile.TemporaryDirectory() as cache:
            env = {**os.environ, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            times += in_new_process("own_models", f"cold_tobit({ours})", env=env)
    work = "Hand-written Tobit, cold: `fit_model` and curvature"
    row(work, times[0], "`find_MAP`, `compile_d2logp`", times[1], times[0] / times[1])
    many_parameters()

    tree = posterior(10_000)
    ours, _ = timed(lambda: pmi.posterior_influence(tree), 2)
    theirs, _ = timed(lambda: arviz_stats.loo(tree, pointwise=True), 2)
    row(
        "`posterior_influence`, 4,000 × 10,000",
        ours,
        "`loo(pointwise=True)`",
        theirs,
        ours / theirs,
    )
    tree = posterior(100_000)
    tracemalloc.start()
    pmi.posterior_influence(tree)
    share = tracemalloc.get_traced_memory()[1] / tree["log_likelihood"]["y"].nbytes
    tracemalloc.stop()
    print(f"\nAt 4,000 × 100,000, posterior_influence adds {share:.1%} of its input to the memory.")
