"""How often the verdicts are right, in seeded simulations.

python benchmarks/verdicts.py [alarms] [power] [masking] [fragility] [--share 0.1]
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pminfluence as pmi

FORMULA = "y ~ x1 + x2"
LIMIT = 1 + np.sqrt(2.25) * stats.norm.ppf(0.3)
"""30% of the responses lie below this."""
SETTINGS = {
    "normal": {},
    "t(4)": {"family": "student_t(nu=4)"},
    "30% censored": {"left": LIMIT},
    "skew-normal": {"family": "skew_normal"},
}


def clean_data(rng: np.random.Generator, n: int, errors: str = "normal") -> pd.DataFrame:
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"])
    if errors == "t(4)":
        noise = rng.standard_t(4, n)
    elif errors == "skew-normal":
        noise = stats.skewnorm.rvs(3, size=n, random_state=rng)
    else:
        noise = rng.normal(size=n)
    return data.assign(y=1 + data["x1"] - 0.5 * data["x2"] + noise)


def false_alarms(errors: str, n: int, n_sets: int, n_sim: int = 199) -> dict[str, float]:
    """The share of clean data sets with any case flagged, by rule."""
    rng = np.random.default_rng([1, n, list(SETTINGS).index(errors)])
    rules = {
        "calibrated": pmi.cutoffs.Calibrated(n_sim=n_sim),
        "mean + 3.5 s.d.": pmi.cutoffs.MeanPlusSD(),
        "2 × mean": pmi.cutoffs.TimesMean(),
    }
    rows = []
    for _ in range(n_sets):
        fit = pmi.fit(FORMULA, clean_data(rng, n, errors), **SETTINGS[errors])
        options = {"random_seed": rng, "progressbar": False}
        results = {k: pmi.local_influence(fit, cutoff=rule, **options) for k, rule in rules.items()}
        rows.append({name: bool(result.flagged) for name, result in results.items()})
        rows[-1]["failed refits"] = results["calibrated"].n_failed / n_sim
    return pd.DataFrame(rows).mean().to_dict()


def power(n: int, n_sets: int) -> float:
    """The share of data sets in which a case whose error is 6σ is flagged."""
    rng, found = np.random.default_rng([2, n]), 0
    for _ in range(n_sets):
        data = clean_data(rng, n)
        data.loc[0, "y"] = 1 + data.loc[0, "x1"] - 0.5 * data.loc[0, "x2"] + rng.choice([-6, 6])
        fit = pmi.fit(FORMULA, data)
        result = pmi.local_influence(fit, cutoff="calibrated", random_seed=rng, progressbar=False)
        found += 0 in result.flagged
    return found / n_sets


def masked_data(rng: np.random.Generator) -> pd.DataFrame:
    """The first 15 of 100 cases are a tight cluster, 6 s.d. out in x1 and 10σ off the plane."""
    data = clean_data(rng, 100)
    data.loc[:14, ["x1", "x2", "y"]] = np.array([6, 0, -3]) + 0.2 * rng.normal(size=(15, 3))
    return data


def masking(n_sets: int) -> dict[str, float]:
    rng, cluster, rows = np.random.default_rng(3), set(range(15)), []
    for _ in range(n_sets):
        fits = [pmi.fit(FORMULA, data) for data in (masked_data(rng), clean_data(rng, 100))]
        dirty, clean = (
            set(pmi.unmask(f, random_seed=rng, progressbar=False).flagged) for f in fits
        )
        rows.append(
            {
                "cluster found by unmask": cluster <= dirty and len(dirty) <= 16,
                "any of it by mean + 3.5 s.d.": bool(
                    cluster & {*pmi.local_influence(fits[0]).flagged}
                ),
                "any case in clean data": bool(clean),
            }
        )
    return pd.DataFrame(rows).mean().to_dict()


def exhaustive(data: pd.DataFrame, change: str, most: int) -> int | None:
    """The size of the smallest set that changes x2's sign or significance, by least squares."""
    design, y = np.column_stack([np.ones(len(data)), data["x1"], data["x2"]]), data["y"].to_numpy()

    def verdicts(kept: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(np.einsum("bn,nj,nk->bjk", kept, design, design))
        beta = np.einsum("bjk,bk->bj", inverse, (kept * y) @ design)
        variance = np.sum(kept * (y - beta @ design.T) ** 2, axis=1) / kept.sum(axis=1)
        z = beta[:, 2] / np.sqrt(variance * inverse[:, 2, 2])
        return z > 0 if change == "sign" else np.abs(z) > stats.norm.ppf(0.975)

    before = verdicts(np.ones((1, len(y))))[0]
    for size in range(1, most + 1):
        sets = np.array(list(itertools.combinations(range(len(y)), size)))
        kept = np.ones((len(sets), len(y)))
        np.put_along_axis(kept, sets, 0.0, axis=1)
        if (verdicts(kept) != before).any():
            return size
    return None


def fragility(change: str, n_trials: int) -> dict[str, float]:
    """On 20 cases, among the data sets in which at most 5 cases can make the change."""
    rng, excess = np.random.default_rng([4, len(change)]), []
    while len(excess) < n_trials:
        data = clean_data(rng, 20)
        if (smallest := exhaustive(data, change, 5)) is not None:
            found = pmi.fragility(pmi.fit(FORMULA, data), "x2", change)
            excess.append(len(found.cases) - smallest if found.achieved else np.inf)
    sizes = np.array(excess)
    assert (sizes >= 0).all()
    return {"as small": np.mean(sizes == 0), "at most one larger": np.mean(sizes <= 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["alarms", "power", "masking", "fragility"])
    parser.add_argument("--share", type=float, default=1.0, help="of the data sets to run")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmi.InfluenceWarning)
    many, some = int(1000 * options.share), int(300 * options.share)

    def show(title: str, shares: dict[str, float]) -> None:
        print(f"{title}: " + "; ".join(f"{k} {v:.1%}" for k, v in shares.items()), flush=True)

    if "masking" in options.parts:
        show(f"Masking, {many} sets", masking(many))
    if "fragility" in options.parts:
        for change in ("sign", "significance"):
            show(f"Fragility of {change}, {some} sets", fragility(change, some))
    if "power" in options.parts:
        show(f"Power, {some} sets", {f"n = {n}": power(n, some) for n in (30, 200)})
    if "alarms" in options.parts:
        for errors, n in itertools.product(list(SETTINGS)[:3], (30, 200)):
            show(f"False alarms, {errors}, n = {n}, {many} sets", false_alarms(errors, n, many))
        show(
            f"False alarms, skew-normal, n = 200, {some} sets",
            false_alarms("skew-normal", 200, some),
        )


if __name__ == "__main__":
    main()
