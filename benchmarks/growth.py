"""python benchmarks/growth.py [large]: how a report grows with the rows and the groups.

By default it is set beside sampling. That would take an hour for the `large` ones, so their draws
are exact: of a normal hierarchy whose errors' scale is known. Each runs in a process of its own,
for its peak memory.
"""

import multiprocessing
import resource
import sys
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


def cost(n_rows: int, n_groups: int, idata: Any = None) -> tuple[float, float, Any]:
    """The seconds and the peak memory of sampling, or else of a report on those draws."""
    warnings.simplefilter("ignore")
    model, start = hierarchy(n_rows, n_groups, 0.0)[0], time.process_time()
    if idata is None:
        idata = pm.sample(model=model, chains=4, cores=1, random_seed=1, progressbar=False)
    else:
        pmi.diagnose(model, idata, random_seed=1, progressbar=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return time.process_time() - start, peak, idata


def alone(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def beside_sampling() -> None:
    heading("Rows", "Groups", "Sampling (s)", "Its peak (GB)", "`diagnose` (s)", "Its peak (GB)")
    for sizes in (10_000, 100), (100_000, 100), (10_000, 1000):
        *theirs, idata = alone(cost, *sizes)
        row(*(f"{n:,}" for n in sizes), *theirs, *alone(cost, *sizes, idata)[:2])


def main() -> None:
    heading("Rows", "Groups", "Draws (s)", "`diagnose` (s)", "Peak memory (GB)", "Flagged groups")
    jobs = [(hierarchy, n, n // 40) for n in (2000, 20_000, 200_000)] + [
        (crossed, 1000, 300, 20_000)
    ]
    for build, *sizes in jobs:
        *figures, flagged = alone(measured, build, *sizes)
        n_rows, groups = (sizes[0], sizes[1:]) if build is hierarchy else (sizes[2], sizes[:2])
        row(f"{n_rows:,}", " × ".join(f"{n:,}" for n in groups), *figures, str(flagged))


if __name__ == "__main__":
    main() if "large" in sys.argv else beside_sampling()
