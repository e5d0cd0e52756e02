"""python benchmarks/growth.py: how the posterior's half grows with the rows and the groups.

Sampling the largest would take an hour. So the draws are exact ones, of a normal hierarchy whose
errors' scale is known. Each size runs in a process of its own, for its peak memory.
"""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from common import heading, row
from scipy import special

import pminfluence as pmi

SHAPE = (4, 1000)


def hierarchy(n_rows: int, n_groups: int, outlier: float = 8.0, seed: int = 1) -> tuple[Any, Any]:
    """y = a + b·x + the group's effect + a standard normal error. Group 3 may be an outlier."""
    rng, group = np.random.default_rng(seed), np.arange(n_rows) % n_groups
    x, size = np.random.default_rng(n_rows).normal(size=n_rows), n_rows // n_groups
    x -= (np.bincount(group, x) / size)[group]
    effects = rng.normal(size=n_groups)
    effects[3] = outlier or effects[3]
    y = x + effects[group] + rng.normal(size=n_rows)
    with pm.Model(coords={"site": range(n_groups)}) as model:
        level = pm.Normal("level", pm.Flat("a"), pm.HalfFlat("tau"), dims="site")
        pm.Normal("y", level[group] + pm.Flat("b") * x, 1, observed=y)

    means, grid = np.bincount(group, y) / size, np.linspace(0.02, 12, 50_000)
    variances = grid**2 + 1 / size
    logs = -(n_groups - 1) / 2 * np.log(variances) - means.var() * n_groups / 2 / variances
    tau = rng.choice(grid, SHAPE, p=special.softmax(logs))
    a = rng.normal(means.mean(), np.sqrt((tau**2 + 1 / size) / n_groups))
    precision = size + tau[..., None] ** -2
    levels = rng.normal((size * means + (a / tau**2)[..., None]) / precision, precision**-0.5)
    scalars = {"a": a, "tau": tau, "b": rng.normal(x @ y / (x @ x), (x @ x) ** -0.5, SHAPE)}
    drawn = {name: (("chain", "draw"), values) for name, values in scalars.items()}
    drawn["level"] = ("chain", "draw", "site"), levels
    return model, xr.DataTree.from_dict({"posterior": xr.Dataset(drawn)})


def crossed(n_people: int, n_items: int, n_rows: int) -> tuple[Any, Any]:
    """People crossed with items, sampled by PyMC. The responses of item 3 lie 8 s.d. out."""
    rng = np.random.default_rng(1)
    codes = {"person": np.arange(n_rows) % n_people, "item": rng.integers(n_items, size=n_rows)}
    coords = {"person": range(n_people), "item": range(n_items)}
    y = 8.0 * (codes["item"] == 3) + rng.normal(size=n_rows)
    with pm.Model(coords=coords) as model:
        mean = pm.Normal("a", 0, 5)
        for name, own in codes.items():
            y += rng.normal(size=len(coords[name]))[own]
            mean += pm.Normal(f"by_{name}", 0, pm.HalfNormal(f"sd_{name}", 2), dims=name)[own]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model, pm.sample(model=model, chains=4, cores=1, random_seed=1, progressbar=False)


def measured(build: Any, *sizes: int) -> tuple[float, float, float, list[Any]]:
    warnings.simplefilter("ignore")
    pmi.diagnose(*hierarchy(100, 10), at_mode=False)
    start = time.process_time()
    given, middle = build(*sizes), time.process_time()
    report = pmi.diagnose(*given, at_mode=False, random_seed=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    flagged = [label for own in report.groups.values() for label in own.flagged]
    return middle - start, time.process_time() - middle, peak, flagged


def main() -> None:
    heading("Rows", "Groups", "Draws (s)", "`diagnose` (s)", "Peak memory (GB)", "Flagged groups")
    jobs = [(hierarchy, n, n // 40) for n in (2000, 20_000, 200_000)] + [
        (crossed, 1000, 300, 20_000)
    ]
    for build, *sizes in jobs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            *figures, flagged = pool.submit(measured, build, *sizes).result()
        n_rows, groups = (sizes[0], sizes[1:]) if build is hierarchy else (sizes[2], sizes[:2])
        row(f"{n_rows:,}", " × ".join(f"{n:,}" for n in groups), *figures, str(flagged))


if __name__ == "__main__":
    main()
