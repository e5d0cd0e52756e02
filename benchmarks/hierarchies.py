"""`diagnose` of mixed formulas on a few hundred rows, against their fits."""

from functools import partial

import numpy as np
import pandas as pd
from common import heading, row, timed

import pminfluence as pmi


def grouped(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    sizes = {"g": 30, "h": 12, "a": 3, "b": 4}
    data = pd.DataFrame({name: rng.integers(size, size=n) for name, size in sizes.items()})
    data["x"] = x = rng.normal(size=n)
    effects = [rng.normal(size=30)[own] for own in (data.g, data.g, data.h, 4 * data.a + data.b)]
    return data.assign(y=x + np.sum(effects, axis=0) + effects[0] * x / 2 + rng.normal(size=n))


def main() -> None:
    sleep, data = pmi.load_dataset("sleepstudy"), grouped(300)
    jobs = [
        ("y ~ x + (1 | a:b)", grouped(60), {}),
        ("reaction ~ days + (days | subject)", sleep, {}),
        *((f"y ~ x + {own}", data, {}) for own in ("(x | g)", "(1 | a/b)", "(1 | g) + (1 | h)")),
        ("y ~ x + (1 | g)", data.assign(y=data.y.clip(-1)), {"left": -1}),
        ("y ~ x + (1 | g)", data, {"family": "student_t"}),
    ]
    heading("Formula", "Rows", "Fit (s)", "`diagnose` (s)", "Fits")
    for formula, table, options in jobs:
        one, fit = timed(partial(pmi.fit, formula, table, **options))
        whole, _ = timed(partial(pmi.diagnose, fit, random_seed=1), 1)
        name = " ".join([formula.replace("|", r"\|"), *(f"{k}={v}" for k, v in options.items())])
        row(name, len(table), one, whole, round(whole / one))
