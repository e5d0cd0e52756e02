"""The same work by us and by the peers, on the same data, with the answers checked."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import FORMULA, MROZ, NAMES, heading, in_new_process, in_r, regression_data, row, timed

import pminfluence as pmi


def report(work: str, peer: str, ours: float, theirs: float, gap: float, allowed: float) -> None:
    assert gap <= allowed, f"{work}: the answers differ by {gap:.2g}"
    row(work, peer, ours, theirs, f"{theirs / ours:.3g}×", f"{gap:.0e}")


def gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max())


def tobit_work(data: pd.DataFrame) -> tuple[pmi.Fit, list]:
    fit = pmi.fit(FORMULA, data, left=0)
    return fit, [pmi.local_influence(fit, s) for s in ("case_weight", "response", "scale")]


def tobit_data() -> pd.DataFrame:
    data = regression_data(1_000_000)
    return data.assign(y=data["y"].clip(lower=0))


def first_tobit() -> tuple[float]:
    data = tobit_data()
    tobit_work(data[:1000])
    return timed(lambda: tobit_work(data), 1)[:1]


def first_report(is_noise: int) -> tuple[float, float]:
    """With a response that is pure noise, every coefficient may rest on a few cases."""
    data = tobit_data()
    if is_noise:
        data["y"] = np.random.default_rng(2).normal(0.52, 1, len(data)).clip(0)
    tobit_work(data[:1000])
    one, fit = timed(lambda: pmi.fit(FORMULA, data, left=0), 1)
    return timed(lambda: pmi.diagnose(fit, random_seed=0), 1)[0], one


def tobit() -> None:
    data = tobit_data()
    design = np.column_stack([np.ones(len(data)), data[NAMES]])
    weights = np.random.default_rng(0).random(len(data))

    def products() -> list[np.ndarray]:
        pieces = [slice(i, i + 8192) for i in range(0, len(design), 8192)]
        return [sum((design[p].T * weights[p]) @ design[p] for p in pieces) for _ in range(5)]

    turns = [[timed(own, 1)[0] for own in (lambda: tobit_work(data), products)] for _ in range(9)]
    (ours, floor), (fit, results) = np.min(turns, axis=0), tobit_work(data)
    theirs, answers = in_r("peers.R", "tobit", data)
    worst = max(gap(fit.params, answers[:11]), gap(results[0].curvature / 2, answers[11:]))
    report(
        "Tobit, 1,000,000 × 10: fit and three curvatures", "`survreg`", ours, theirs, worst, 1e-5
    )
    row("The same", "five weighted XᵀX", ours, floor, f"{ours / floor:.3g}× slower", "")
    first = float(np.median([in_new_process("peers", "first_tobit()") for _ in range(3)]))
    row(
        "The same, as the first large call",
        "`survreg`",
        first,
        theirs,
        f"{theirs / first:.3g}×",
        "",
    )
    for is_noise, work in enumerate(["Its first `diagnose`", "The same, of pure noise"]):
        whole, one = in_new_process("peers", f"first_report({is_noise})")
        row(work, "the fit", whole, one, f"{whole / one:.3g}× slower", "")


def skewed(family: str) -> None:
    data = regression_data(100_000, family)
    ours, fit = timed(partial(pmi.fit, FORMULA, data, family))
    theirs, (loglik,) = in_r("peers.R", family, data)
    # selm may stop short of the maximum, so sn's own density judges our estimate.
    assert fit.loglik >= loglik - 1e-6
    _, (at_ours,) = in_r("peers.R", "loglik", data, *fit.params)
    short = f", which stops {fit.loglik - loglik:.2g} lower" if fit.loglik > loglik + 0.01 else ""
    report(
        f"{family} fit, 100,000 × 10",
        f"`sn::selm`{short}",
        ours,
        theirs,
        gap(fit.loglik, at_ours),
        1e-9,
    )


def deletion() -> None:
    data = pmi.load_dataset("mroz")
    ours, result = timed(lambda: pmi.case_deletion(pmi.fit(MROZ, data, left=0), method="exact"))
    columns = ["wage", "age", "education", "youngkids", "experience"]
    theirs, answers = in_r("peers.R", "deletion", data[columns].rename(columns={"wage": "y"}))
    worst = gap(result.estimates[:, :5], answers.reshape(-1, 5))
    report("Exact deletion of 753 Mroz cases", "a loop of `survreg`", ours, theirs, worst, 1e-6)


def least_squares() -> None:
    data, work = regression_data(100_000), "Least squares, 100,000 × 10: leverage, Cook, dfbetas"

    def measures() -> tuple:
        fit = pmi.fit(FORMULA, data)
        return pmi.leverage(fit), pmi.case_deletion(fit, method="exact")

    ours, (leverage, deleted) = timed(measures, 5)
    theirs, hats = in_r("peers.R", "least_squares", data)
    report(work, "`lm`, `influence.measures`", ours, theirs, gap(leverage.leverage, hats), 1e-9)

    def direct() -> tuple:
        peer = smf.ols(FORMULA, data).fit().get_influence()
        return peer, peer.hat_matrix_diag, peer.cooks_distance

    def alone() -> tuple:
        fit = pmi.fit(FORMULA, data)
        return pmi.leverage(fit), pmi.case_deletion(fit)

    (first, (peer, hats, _)), (own, _) = timed(direct, 9), timed(alone, 9)
    worst = gap(leverage.leverage, hats)
    report("Leverage and Cook's distance alone", "statsmodels", own, first, worst, 1e-9)
    # Its dfbetas refits n times, so 20 refits are timed and scaled up.
    kept = [np.arange(len(data)) != i for i in range(20)]
    some, params = timed(
        lambda: [sm.OLS(peer.endog[k], peer.exog[k]).fit().params for k in kept], 1
    )
    theirs, worst = (
        first + some * len(data) / 20,
        gap(deleted.estimates[:20, :10], np.array(params)),
    )
    report(work, "statsmodels, from 20 of its refits", ours, theirs, worst, 1e-9)


def main() -> None:
    if not shutil.which("Rscript"):
        raise SystemExit("The peers need R: apt-get install r-base-core r-cran-survival r-cran-sn")
    heading("Work", "Peer", "Ours (s)", "Peer (s)", "Ratio", "Answers differ by")
    tobit()
    skewed("skew_normal")
    skewed("skew_t")
    deletion()
    least_squares()
