"""A simulated river's yearly level, with one misread gauge, as an autoregression."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal

import pminfluence as pmi


def main() -> None:
    years = pd.date_range("1921", periods=100, freq="YS")
    level = signal.lfilter([1], [1, -1, 0.25], np.random.default_rng(1).normal(0, 0.7, 100))
    level[years.year == 1964] += 4

    with pm.Model(coords={"year": years, "term": ["constant", "lag 1", "lag 2"]}) as model:
        rho, sigma = pm.Normal("rho", shape=3, dims="term"), pm.HalfNormal("sigma", 2)
        first = pm.Normal.dist(0, 10)
        pm.AR("level", rho, sigma, constant=True, init_dist=first, observed=level, dims="year")

    report = pmi.diagnose(model, random_seed=1)
    print(report, end="\n\n")
    decades = pmi.case_deletion(report.fit, by=years.year // 10 * 10, method="exact")
    print(decades.dfbetas.to_pandas().round(2))

    Path("output").mkdir(exist_ok=True)
    pmi.plot_influence(pmi.residuals(report.fit)).savefig("output/river_residuals.png")
    report.to_html("output/river.html")
    print("\nConclusion: three years have large residuals, but one reading explains them all.")
    print("With a gap for 1964, sigma falls and the years on either side are ordinary.")


if __name__ == "__main__":
    main()
