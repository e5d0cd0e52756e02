"""Hierarchical models: how often the verdicts are right, and how long they take.

python benchmarks/groups.py [verdicts] [speed] [large] [--share 0.1]
"""

import argparse
import resource
import time
import warnings
from itertools import product

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
from common import heading, row

import pminfluence as pmi
from pminfluence._core.runner import Runner
from pminfluence._fitting.fit import fitted_of
from pminfluence._mode.calibration import NullCurvatures
from pminfluence._mode.simulation import quickest
from pminfluence._results.units import units_of
from pminfluence._results.verdict import by_simulation


def model_of(y, x, codes, law="normal"):
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x
        mean += (pm.HalfNormal("tau", 5) * pm.Normal("z", shape=int(codes.max()) + 1))[codes]
        if law == "normal":
            pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y)
        elif law == "poisson":
            pm.Poisson("y", pm.math.exp(mean), observed=y)
        else:
            pm.Bernoulli("y", logit_p=mean, observed=y)
    return model


LAWS = {
    "normal": ([1.0, 1.0, 1.0, 1.0], 8),
    "logistic": ([0.0, 1.0, 1.0], 20),
    "logistic_large": ([0.0, 1.0, 0.5], 60),
    "poisson": ([1.0, 0.3, 0.5], 8),
}
"""The true intercept, slope, groups' s.d. and any errors' s.d.; and the rows in a group."""


def responses(law, x, codes, rng, outlier=0.0):
    (a, b, tau, *_), effects = LAWS[law][0], rng.normal(size=codes.max() + 1)
    effects[0] = outlier or effects[0]
    mean = a + b * x + tau * effects[codes]
    if law == "poisson":
        return rng.poisson(np.exp(mean))
    return rng.normal(mean) if law == "normal" else 1 * (rng.logistic(size=len(x)) < mean)


def flagged(law, n_groups, n_sets, n_sim, outlier=0.0):
    """For each data set, the flagged rows and groups under the calibration that a report uses."""
    rng, codes = np.random.default_rng([1, n_groups]), np.repeat(np.arange(n_groups), LAWS[law][1])
    x, found = rng.normal(size=len(codes)), []
    model = model_of(responses(law, x, codes, rng), x, codes, law)
    first = fitted_of(pmi.fit_model(model, integrate="auto"))
    kinds, rule = [units_of(first), units_of(first, codes)], pmi.cutoffs.Calibrated(n_sim=n_sim)
    for _ in range(n_sets):
        fitted = first.with_responses(responses(law, x, codes, rng, outlier))
        estimate, refits = quickest(fitted.estimate, [units.clusters for units in kinds])
        null = NullCurvatures(fitted, "case_weight", kinds, estimate, refits)
        sizes = [
            pmi.local_influence(pmi.Fit(fitted), by=by).curvature.values for by in (None, codes)
        ]
        each = zip(sizes, kinds, null.largest(n_sim, rng, Runner(None, False)).T)
        found.append([by_simulation(rule, own, u.counted, maxima).order for own, u, maxima in each])
    return found


def verdicts(laws, sizes, share):
    n_clean, n_planted = int(1000 * share), int(50 * share)
    heading("Response", "Groups", "Any row flagged", "Any group flagged", "A group 6 s.d. out")
    for law, n_groups in product(laws, sizes):
        alarms = [[len(own) > 0 for own in both] for both in flagged(law, n_groups, n_clean, 19)]
        hits = [0 in groups for _, groups in flagged(law, n_groups, n_planted, 39, 6.0)]
        row(law, n_groups, *(f"{own:.1%}" for own in (*np.mean(alarms, axis=0), np.mean(hits))))


def like_sleepstudy(rng):
    """18 subjects on 10 days, with the estimates of Belenky et al.'s (2003) study."""
    data = pd.DataFrame({"subject": np.repeat(np.arange(18), 10), "days": np.tile(range(10), 18)})
    levels, slopes = rng.normal([[251], [10.5]], [[24], [5.8]], (2, 18))[:, data["subject"]]
    return data.assign(reaction=levels + slopes * data["days"] + rng.normal(0, 25.6, 180))


def speed(sleepstudy):
    rng = np.random.default_rng(2)
    sleep = pd.read_csv(sleepstudy) if sleepstudy else like_sleepstudy(rng)
    homes = pd.DataFrame({"county": rng.choice(85, 900, p=rng.dirichlet(np.full(85, 2.0)))})
    homes.loc[:84, "county"], homes["floor"] = np.arange(85), 1.0 * (rng.random(900) < 0.2)
    homes["y"] = rng.normal(1.4, 0.33, 85)[homes["county"]] - 0.7 * homes["floor"]
    homes["y"] += rng.normal(0, 0.75, 900)
    for formula, data in (
        ("reaction ~ days + (days | subject)", sleep),
        ("y ~ floor + (1 | county)", homes),
    ):
        model, start = bmb.Model(formula, data), time.perf_counter()
        idata = model.fit(chains=4, random_seed=1, progressbar=False)
        sampled = time.perf_counter()
        pmi.diagnose(model, idata, random_seed=1, progressbar=False)
        own, sampling = time.perf_counter() - sampled, sampled - start
        print(f"{formula}: sampling {sampling:.1f} s, diagnose {own:.1f} s")


def large():
    rng, codes = np.random.default_rng(3), np.repeat(np.arange(5000), 20)
    x = rng.normal(size=len(codes))
    model = model_of(1 + x + rng.normal(size=5000)[codes] + rng.normal(size=len(x)), x, codes)
    start = time.perf_counter()
    pmi.local_influence(pmi.fit_model(model, integrate="auto"), by=codes)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"100,000 rows in 5,000 groups: {time.perf_counter() - start:.1f} s, peak {peak:.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["large", "speed", "verdicts"])
    parser.add_argument("--share", type=float, default=1.0, help="of the data sets to run")
    parser.add_argument("--sleepstudy", help="a CSV file of it, in place of simulated data")
    parser.add_argument("--laws", nargs="*", default=list(LAWS))
    parser.add_argument("--groups", nargs="*", type=int, default=[10, 50])
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmi.InfluenceWarning)
    if "large" in options.parts:
        large()
    if "speed" in options.parts:
        speed(options.sleepstudy)
    if "verdicts" in options.parts:
        verdicts(options.laws, options.groups, options.share)


if __name__ == "__main__":
    main()
