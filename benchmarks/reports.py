"""How often a report is right, in seeded simulations.

python benchmarks/reports.py [drivers] [expected] [alarms] [large] [unmask] [--share 0.1]
"""

import argparse
import itertools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import pminfluence as pmi
from pminfluence._core import budget
from pminfluence._core.runner import Runner
from pminfluence._fitting.fit import fitted_of
from pminfluence._mode import drivers
from pminfluence._mode.deletion import Removal
from pminfluence._mode.drivers import Screen
from pminfluence._report.from_mode import surprises
from pminfluence._report.settings import Settings

FORMULA = "y ~ x1 + x2"


def skew_t(rng, n):
    return stats.skewnorm.rvs(3, size=n, random_state=rng) / np.sqrt(rng.chisquare(4, n) / 4)


def contaminated(rng, n):
    return rng.normal(size=n) * np.where(rng.random(n) < 0.1, 3, 1)


ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "logistic": lambda rng, n: rng.logistic(size=n),
    "student_t(nu=4)": lambda rng, n: rng.standard_t(4, n),
    "student_t": lambda rng, n: rng.standard_t(4, n),
    "skew_normal(alpha=3)": lambda rng, n: stats.skewnorm.rvs(3, size=n, random_state=rng),
    "skew_normal": lambda rng, n: stats.skewnorm.rvs(3, size=n, random_state=rng),
    "sahu_skew_normal": lambda rng, n: rng.normal(size=n) + 2 * np.abs(rng.normal(size=n)),
    "skew_t": skew_t,
    "contaminated_normal": contaminated,
    "power_exponential": lambda rng, n: stats.gennorm.rvs(3, size=n, random_state=rng),
    "slash": lambda rng, n: rng.normal(size=n) / rng.random(n) ** (1 / 3),
    "joint_student_t(nu=4)": lambda rng, n: rng.normal(size=n) / np.sqrt(rng.chisquare(4) / 4),
}


def clean_fit(rng, n, family, censored=False, heavy=False):
    """The first draw of the data that has a fit. The limit cuts off about 30% of normal data."""
    while True:
        x = rng.standard_t(2, (n, 2)) if heavy else rng.normal(size=(n, 2))
        data = pd.DataFrame(x, columns=["x1", "x2"])
        data["y"] = 1 + x @ [1, -0.5] + ERRORS[family](rng, n)
        try:
            return pmi.fit(FORMULA, data, family, left=0.21 if censored else None)
        except pmi.FitError:
            continue


def exact_drivers(fit):
    moves = np.abs(pmi.case_deletion(fit, method="exact", progressbar=False).dfbetas.values)
    return set(np.flatnonzero(~(moves.max(axis=1) < 1)).tolist())


def screened_drivers(fit):
    """As in data too large for a refit without each case."""
    fitted = fitted_of(fit)
    estimate = fitted.estimate
    needed = estimate.objective.indispensable(estimate.point, None)
    with mock.patch.object(budget, "REFITTING_ALL", 0):
        found = drivers.find_drivers(
            Removal(estimate), Screen.of(estimate), fitted.counted, needed, Runner(None, False)
        )
    return set(found.positions.tolist())


def drivers_found(n_sets):
    families = [name for name in ERRORS if name not in ("skew_t", "slash", "sahu_skew_normal")]
    rng, rows = np.random.default_rng(1), []
    for family in itertools.islice(itertools.cycle(families), n_sets):
        censored = rng.random() < 0.5 and not family.startswith("joint")
        fit = clean_fit(rng, int(rng.choice([30, 60, 120, 250])), family, censored, heavy=True)
        exact = exact_drivers(fit)
        found = set(pmi.diagnose(fit, cutoff=1e9, progressbar=False).drivers)
        rows.append([bool(exact), found == exact, screened_drivers(fit) == exact])
        if not all(rows[-1][1:]):
            print(f"  set {len(rows)}, {family}, n = {fit.n_cases}: {rows[-1][1:]}", flush=True)
    names = ["have a driver", "equal exact deletion", "also by the screen alone"]
    return dict(zip(names, np.mean(rows, axis=0)))


def false_alarms(family, n, censored, n_sets):
    rng, rows = np.random.default_rng([2, n, censored, len(family)]), []
    for _ in range(n_sets):
        settings = Settings(
            pmi.cutoffs.Calibrated(),
            False,
            None,
            None,
            int(rng.integers(2**63)),
            Runner(None, False),
        )
        ((result, borderline, _),) = surprises(
            clean_fit(rng, n, family, censored), settings, [None]
        )
        rows.append([bool(result.flagged), bool(borderline)])
    return dict(zip(["flagged", "borderline"], np.mean(rows, axis=0)))


def unmask_alarms(family, n, censored, n_sets):
    rng, rows = np.random.default_rng([3, n, censored, len(family)]), []
    for _ in range(n_sets):
        fit = clean_fit(rng, n, family, censored)
        try:
            rows.append([bool(pmi.unmask(fit, random_seed=rng, progressbar=False).flagged), False])
        except pmi.FitError:
            rows.append([False, True])
    return dict(zip(["flagged", "failed"], np.mean(rows, axis=0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["drivers", "expected", "alarms", "large", "unmask"]
    )
    parser.add_argument("--share", type=float, default=1.0, help="of the data sets to run")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmi.InfluenceWarning)
    many, some = int(1000 * options.share), int(400 * options.share)

    def show(title, shares):
        print(f"{title}: " + "; ".join(f"{k} {v:.1%}" for k, v in shares.items()), flush=True)

    def study(title, measure, family, n, censored, n_sets):
        setting = f"{family}{', censored' * censored}, n = {n:,}, {n_sets} sets"
        show(f"{title}, {setting}", measure(family, n, censored, n_sets))

    if "drivers" in options.parts:
        show(f"Drivers, {many} sets", drivers_found(many))
    for n in (15, 30, 50, 100, 200) if "expected" in options.parts else ():
        rng = np.random.default_rng([4, n])
        share = np.mean([bool(exact_drivers(clean_fit(rng, n, "normal"))) for _ in range(many)])
        show(f"Clean data, n = {n}, {many} sets", {"have a driver": share})
    for n in (30, 200) if "alarms" in options.parts else ():
        study("False alarms", false_alarms, "normal", n, False, some)
    if "large" in options.parts:
        for family, censored in (("normal", False), ("normal", True), ("student_t(nu=4)", False)):
            study("False alarms", false_alarms, family, 100_000, censored, many)
        study("False alarms", false_alarms, "skew_normal", 10_000, False, many)
    if "unmask" in options.parts:
        for family, censored in [*((name, False) for name in ERRORS), ("normal", True)]:
            study("unmask", unmask_alarms, family, 100, censored, some)


if __name__ == "__main__":
    main()
