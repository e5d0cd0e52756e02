"""Alcantara and Cysneiros: the estimators (Table 1) and the residuals (Tables 2 and 3).

python examples/alcantara_simulations.py [REPLICATES]; the paper used 10,000.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import pminfluence as pmi

replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 100
rng = np.random.default_rng(1)
bases = {
    "normal": lambda n: rng.normal(size=n),
    "student_t(nu=3)": lambda n: rng.standard_t(3, n),
    "contaminated_normal(weight=0.2, ratio=1.5)": lambda n: rng.normal(
        0, np.where(rng.random(n) < 0.2, 1.5, 1)
    ),
    "slash(normal, q=10)": lambda n: rng.normal(size=n) / rng.random(n) ** 0.1,
}


def fits(base: str, q: int, x: np.ndarray) -> list[pmi.Fit]:
    """y = 1 + x + error, with φ = σ² = 4."""
    responses = (
        1 + x + 2 * bases[base](len(x)) / rng.random(len(x)) ** (1 / q) for _ in range(replicates)
    )
    return [pmi.fit("y ~ x", {"y": y, "x": x}, f"slash({base}, q={q})") for y in responses]


estimators = {}
for n in (30, 50):
    x = rng.random(n)
    for base, q in product(bases, (5, 10)):
        found = np.array([fit.params for fit in fits(base, q, x)]) ** [1, 1, 2]
        errors = found - [1, 1, 4]
        estimators[base.partition("(")[0], n, q] = [*errors.mean(axis=0), *(errors**2).mean(axis=0)]
names = pd.MultiIndex.from_product([["bias", "MSE"], ["β0", "β1", "φ"]])
print(
    pd.DataFrame(estimators, names).T.rename_axis(["base", "n", "q"]).sort_index().round(2),
    end="\n\n",
)

moments, x = {}, rng.normal(size=20)
for base, q in product(bases, (3, 5)):
    r = np.concatenate([pmi.residuals(fit, "standardized").residual for fit in fits(base, q, x)])
    moments[base.partition("(")[0], q] = [r.mean(), r.std(), stats.skew(r), stats.kurtosis(r)]
print(
    pd.DataFrame(moments, ["mean", "s.d.", "skewness", "kurtosis"])
    .T.rename_axis(["base", "q"])
    .round(2)
)

print(
    "\nConclusion: the coefficients are unbiased, and φ is a little low. The residuals have mean 0"
)
print("and an s.d. near 1, but are not normal, so judge them by a simulated envelope.")
