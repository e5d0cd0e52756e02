"""One report of a model with 100,000 rows, through NumPy and through PyTensor's back ends."""

import time

import numpy as np
import pandas as pd
import pymc as pm
from common import heading, row

import pminfluence as pmi


def counts(n: int) -> pm.Model:
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 10))
    with pm.Model() as model:
        mean = pm.math.exp(pm.Normal("a") + X @ pm.Normal("b", shape=10))
        pm.Poisson("y", mean, observed=rng.poisson(np.exp(X.sum(axis=1) / 5)))
    return model


def main() -> None:
    heading("Back end", "First report (s)", "Second (s)", "Largest gap from NumPy's table")
    model, tables = counts(100_000), []
    for mode in (None, "NUMBA", "JAX"):
        times = []
        for _ in range(2):
            start = time.process_time()
            report = pmi.diagnose(model, compile_kwargs=mode and {"mode": mode}, random_seed=1)
            times.append(time.process_time() - start)
        tables.append(table := report.table.astype(float))
        pd.testing.assert_frame_equal(table, tables[0], rtol=1e-6, atol=1e-10)
        row(mode or "NumPy", *times, f"{(table - tables[0]).abs().max(axis=None):.0e}")
