"""Hierarchical models: how often the verdicts are right, and how long they take.

python benchmarks/groups.py [verdicts] [speed] [large] [--share 0.1]
"""

import argparse
import resource
import time
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of


def model_of(y, x, codes):
    with pm.Model() as model:
        effects = pm.HalfNormal("tau", 5) * pm.Normal("z", shape=int(codes.max()) + 1)
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x + effects[codes]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y)
    return model


def verdicts(n_sets, n_sim, outlier=0.0):
    """25 groups of 8 rows, where the effects and the errors are standard normal."""
    rng, codes = np.random.default_rng([1, n_sim]), np.repeat(np.arange(25), 8)
    x, rows = rng.normal(size=200), []

    def responses():
        effects = rng.normal(size=25)
        effects[0] = outlier or effects[0]
        return 1 + x + effects[codes] + rng.normal(size=200)

    first = fitted_of(pmi.fit_model(model_of(responses(), x, codes), integrate="auto"))
    for _ in range(n_sets):
        fit = pmi.Fit(first.with_responses(responses()))
        options = {"cutoff": pmi.cutoffs.Calibrated(n_sim=n_sim), "random_seed": rng}
        groups = pmi.local_influence(fit, by=codes, progressbar=False, **options).flagged
        if outlier:
            rows.append({"the group is flagged": 0 in groups})
        else:
            cases = pmi.local_influence(fit, progressbar=False, **options).flagged
            rows.append({"any group": bool(groups), "any row": bool(cases)})
    return pd.DataFrame(rows).mean().to_dict()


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
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmi.InfluenceWarning)
    if "large" in options.parts:
        large()
    if "speed" in options.parts:
        speed(options.sleepstudy)
    if "verdicts" in options.parts:
        print("False alarms:", verdicts(int(500 * options.share), 19), flush=True)
        print("6 s.d. out:", verdicts(int(100 * options.share), 99, outlier=6.0))


if __name__ == "__main__":
    main()
