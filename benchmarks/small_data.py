"""Everyday work on the papers' data, once a family's kernels are built."""

import arviz_stats
from common import MROZ, heading, row, timed

import pminfluence as pmi

SALINITY_FAMILIES = [
    "normal",
    "logistic",
    "student_t(nu=3)",
    "skew_normal",
    "skew_t(nu=3)",
    "contaminated_normal(weight=0.5, ratio=4)",
    "power_exponential(eta=1.5)",
    "slash(normal, q=3)",
    "slash(student_t(nu=2), q=3)",
    "slash(contaminated_normal(weight=0.5, ratio=4), q=5)",
    "slash(slash(normal, q=6), q=3)",
    "joint_normal",
    "joint_logistic",
    "joint_student_t(nu=3)",
    "joint_power_exponential(eta=2)",
]


def all_schemes(fit: pmi.Fit, covariate: str) -> pmi.Fit:
    for scheme in (
        ("scale", "response")
        if "joint" in str(fit.family)
        else ("case_weight", "scale", "response")
    ):
        pmi.local_influence(fit, scheme)
    pmi.local_influence(fit, "covariate", covariate=covariate)
    return fit


def main() -> None:
    mroz, salinity = pmi.load_dataset("mroz"), pmi.load_dataset("salinity")

    def fit(family: str) -> pmi.Fit:
        return pmi.fit(MROZ, mroz, family, left=0)

    tobit, skew_t = fit("normal"), fit("skew_t")
    jobs = {
        "Mroz Tobit: fit and four schemes": lambda: all_schemes(fit("normal"), "age"),
        "Mroz skew-t: fit, four schemes, one-step deletion": lambda: pmi.case_deletion(
            all_schemes(fit("skew_t"), "age")
        ),
        "Mroz Tobit: calibrated cutoff": lambda: pmi.local_influence(tobit, cutoff="calibrated"),
        "Mroz Tobit: the report": lambda: pmi.diagnose(tobit, random_seed=1),
        "Mroz skew-t: calibrated cutoff": lambda: pmi.local_influence(skew_t, cutoff="calibrated"),
    }
    heading("Work", "Seconds")
    for name, job in jobs.items():
        row(name, timed(job, 2)[0])
    times = {
        family: timed(
            lambda f=family: all_schemes(pmi.fit("salinity ~ lag + discharge", salinity, f), "lag")
        )[0]
        for family in SALINITY_FAMILIES
    }
    slowest = max(times, key=times.get)
    row(
        f"Salinity: fit and all schemes, slowest of {len(times)} families (`{slowest}`)",
        times[slowest],
    )
    seconds, idata = timed(lambda: skew_t.sample(random_seed=1, cores=2, progressbar=False), 1)
    r_hat = float(arviz_stats.rhat(idata["posterior"].to_dataset()).to_array().max())
    ess = float(arviz_stats.ess(idata["posterior"].to_dataset()).to_array().min())
    row(f"Mroz skew-t: `sample()` on 2 cores; R-hat to {r_hat:.3f}, ESS from {ess:,.0f}", seconds)
