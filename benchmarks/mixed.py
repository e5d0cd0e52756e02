"""Group effects in a formula, beside lme4 on the same data, with the answers checked."""

import tracemalloc

import numpy as np
import pandas as pd
from common import heading, in_r, row, timed

import pminfluence as pmi

SLOPES = "y ~ x + (x | g)"


def slopes_data(n: int) -> pd.DataFrame:
    """About 20 rows in each group, in no order."""
    rng = np.random.default_rng(1)
    g, x = rng.integers(n // 20, size=n), rng.standard_normal(n)
    effects = rng.multivariate_normal([1, 0.5], [[1, 0.15], [0.15, 0.25]], n // 20)[g]
    return pd.DataFrame(
        {"y": effects[:, 0] + effects[:, 1] * x + rng.normal(size=n), "x": x, "g": g}
    )


def with_curvatures(formula: str, data: pd.DataFrame, *groupings: str) -> pmi.Fit:
    fit = pmi.fit(formula, data)
    for by in groupings:
        pmi.local_influence(fit, by=by)
    return fit


def report(work: str, ours: float, theirs: float, gap: float) -> None:
    assert gap < 0.01, f"{work}: the estimates differ by {gap:.2g} standard errors"
    row(work, ours, theirs, f"{theirs / ours:.2g}×", f"{gap:.0e}")


def beside(work: str, job: str, formula: str, data: pd.DataFrame, *groupings: str) -> None:
    ours, fit = timed(lambda: with_curvatures(formula, data, *groupings), 1)
    theirs, answers = in_r("mixed.R", job, data)
    assert -1e-5 < fit.loglik - answers[0] < 1e-2, f"{work}: the log-likelihoods differ"
    report(work, ours, theirs, np.max(np.abs(fit.params[:3] - answers[1:]) / fit.se[:3]))


def deletion() -> None:
    data = pmi.load_dataset("sleepstudy").set_axis(["y", "x", "g"], axis=1)
    data["g"] = pd.factorize(data["g"])[0]
    ours, result = timed(lambda: pmi.case_deletion(pmi.fit(SLOPES, data), method="exact"))
    theirs, answers = in_r("mixed.R", "deletion", data)
    gaps = result.estimates.values[:, :2] - answers.reshape(2, -1).T
    gap = np.max(np.abs(gaps) / pmi.fit(SLOPES, data).se.values[:2])
    report("sleepstudy: the fit, and a refit without each row", ours, theirs, gap)


def main() -> None:
    heading("Work", "Ours (s)", "lme4 (s)", "We are faster by", "Largest gap (se)")
    deletion()
    beside("1,000,000 rows in 50,000 groups", "slopes", SLOPES, slopes_data(1_000_000), "g")
    ratings = in_r("mixed.R", "insteval", pd.DataFrame({"none": [0.0]}))[1].reshape(4, -1)
    ratings = pd.DataFrame(dict(zip(["y", "service", "s", "d"], ratings)))
    beside("InstEval", "crossed", "y ~ service + (1 | s) + (1 | d)", ratings, "s", "d")

    heading("Rows", "Peak memory (bytes a row)")
    for n in (100_000, 1_000_000):
        data = slopes_data(n)
        tracemalloc.start()
        with_curvatures(SLOPES, data, "g")
        row(f"{n:,}", round(tracemalloc.get_traced_memory()[1] / n))
        tracemalloc.stop()
