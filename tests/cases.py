"""Data and families that the tests share. A new family joins every battery by a line here."""

from pathlib import Path

import numpy as np
import pandas as pd

import pminfluence as pmi

REFERENCE = Path(__file__).parent / "reference"
MROZ = "wage ~ age + education + youngkids + experience"
MROZ_FLAGGED = [349, 408, 185, 394, 366]
SALINITY = "salinity ~ lag + discharge"
FORMULA = "y ~ x + z"

WITH_Q = [
    "normal",
    "student_t(nu=4)",
    "student_t",
    "skew_normal",
    "sahu_skew_normal",
    "skew_t",
    "contaminated_normal(weight=0.2, ratio=3)",
    "slash(normal, q=3)",
]
FAMILIES = [
    *WITH_Q,
    "logistic",
    "power_exponential(eta=1.3)",
    "slash(student_t(nu=4), q=3)",
    "slash(logistic, q=4)",
]
JOINT = [
    "joint_normal",
    "joint_logistic",
    "joint_student_t(nu=3)",
    "joint_power_exponential(eta=2)",
]


def sample(n=80, seed=0, heavy=True):
    """Errors that are a little skewed and heavy-tailed, so that every shape has an estimate."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(0, 3, n)})
    errors = rng.normal(size=n)
    if heavy:
        errors = (0.7 * errors + 0.7 * abs(rng.normal(size=n))) / np.sqrt(rng.gamma(2, 0.5, n))
    data["y"] = 1 + data["x"] - 0.5 * data["z"] + errors
    data["g"] = np.resize(["a", "b"], n)
    return data


def censored(data, kind):
    """The data with that censoring written into them, and the arguments that describe it."""
    if kind == "none":
        return data, {}
    y, (low, high) = data["y"], data["y"].quantile([0.2, 0.85])
    kinds = pd.Series("none", data.index)
    if kind in ("left", "mixed"):
        kinds[y <= low], y = "left", y.clip(lower=low)
    if kind in ("right", "mixed"):
        kinds[y >= high], y = "right", y.clip(upper=high)
    if kind == "mixed":
        binned = (kinds == "none") & (np.arange(len(y)) % 4 == 0)
        kinds[binned], y = "interval", y.where(~binned, np.floor(y))
    return data.assign(y=y, kind=kinds, top=y + 1), {"censoring": "kind", "upper": "top"}


def words(report):
    return " ".join(getattr(report, "details", report.__repr__)().split())


def is_on_purpose(error):
    """Whether an error is a refusal of ours, and no crash that was put in our words."""
    cause = error.__cause__
    return cause is None or (
        isinstance(cause, pmi.InputError | pmi.FitError) and is_on_purpose(cause)
    )


def by_pairs(first, second, third):
    """Combinations in which each value meets every value of the other two lists.

    The first list is the longest, and the last the shortest.
    """
    return [
        (a, b, third[(i + j) % len(third)])
        for i, a in enumerate(first)
        for j, b in enumerate(second)
    ]


def wells():
    """`true` is never seen below the detection limit of 0.7; `lead` holds the limit there."""
    rng = np.random.default_rng(8)
    data = pd.DataFrame({"depth": rng.uniform(1, 9, 48).round(2), "site": list("pqr") * 16})
    data["true"] = np.exp(1.1 - 0.25 * data["depth"] + 0.5 * rng.normal(size=48)).round(3)
    return data.assign(lead=data["true"].clip(0.7), below=data["true"] <= 0.7, dl=0.7)


def assert_same_fit(found, expected, tolerance=1e-7):
    assert found.n_cases == expected.n_cases
    assert abs(found.loglik - expected.loglik) < tolerance * 100
    np.testing.assert_allclose(found.params, expected.params, tolerance * 10, tolerance)


def grouped(n_groups=14, size=6, seed=0, heavy=True):
    """`sample`, with an intercept and a slope for each group `s`, and a crossed effect of `t`."""
    data, rng = sample(n_groups * size, seed, heavy), np.random.default_rng(seed + 1)
    s, t = rng.permutation(len(data)) % n_groups, rng.integers(5, size=len(data))
    levels, slopes = rng.normal(size=(2, n_groups))
    y = data["y"] + 1.5 * levels[s] + (slopes + levels / 2)[s] * data["x"] + rng.normal(size=5)[t]
    return data.assign(y=y, s=s, t=np.array(list("pqrst"))[t], w=rng.uniform(0.5, 2, len(data)))
