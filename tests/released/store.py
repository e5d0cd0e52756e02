"""python tests/released/store.py FOLDER writes a file of each kind that users store.

Run it at the commit that brings in a format, on each stack, and keep what it writes for good.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd  # noqa: F401
import pymc as pm

import pminfluence as pmi

FORMULA = "salinity ~ lag + discharge"
GROUPED = "distance ~ age + (1 | subject)"


def stack():
    """A pickle with code or a graph in it opens only on the Python and the PyMC that wrote it."""
    return f"python{sys.version_info.major}.{sys.version_info.minor}-pymc{pm.__version__[0]}"


def numbers(fit):
    return {
        "params": fit.params.to_dict(),
        "se": fit.se.tolist(),
        "loglik": fit.loglik,
        "cases": fit.case_loglik["case"].values.tolist(),
        "curvature": pmi.local_influence(fit).curvature.values.tolist(),
    }


def fits():
    data = pmi.load_dataset("salinity")

    def halved(values):
        return values / 2

    priors = {"lag": pm.Normal.dist(0, 0.5), "sigma": pm.Gamma.dist(3, 2)}
    with pm.Model(coords={"week": data.index}) as model:
        mean = pm.Normal("a", 0, 20) + pm.Normal("b", 0, 2) * pm.Data("lag", data["lag"])
        sigma = pm.HalfNormal("sigma", 5)
        pm.StudentT("salinity", nu=4, mu=mean, sigma=sigma, observed=data["salinity"], dims="week")
    weighted = pmi.fit(FORMULA, data, "student_t(nu=3)", left=5, weights=np.arange(28) % 3 + 1)
    return {
        "priors": pmi.fit(FORMULA, data, priors=priors, method="map"),
        "function": pmi.fit("salinity ~ halved(lag) + np.log(discharge)", data, "logistic"),
        "without": weighted.without([5, 16]).without(3),
        "groups": pmi.fit(GROUPED, pmi.load_dataset("orthodont"), right=29).without(1),
        "model": pmi.fit_model(model),
        "model_without": pmi.fit_model(model, method="ml").without(16),
        "model_of_a_fit": pmi.fit_model(pmi.fit(FORMULA, data).model),
    }


def misread():
    """Calls that format 1 read in a way that is now refused or corrected."""
    data = pmi.load_dataset("salinity")
    data = data.assign(low=data["salinity"] < 8, floored=data["salinity"].clip(8.1))
    data = data.assign(kind=np.where(data["low"], "left", "none"), g=["a", "a ", "b", "b"] * 7)
    data = data.assign(blank=data["salinity"].mask(data["low"]))
    return {
        "difference": pmi.fit("salinity - lag ~ discharge", data),
        "square": pmi.fit("salinity ~ lag + lag^2", data),
        "minus": pmi.fit("salinity ~ lag - discharge", data),
        "flag": pmi.fit(FORMULA, data, left="low"),
        "scale": pmi.fit("I(floored - 4) ~ lag", data, left=8.1),
        "single": pmi.fit("floored ~ lag", data.astype({"floored": "float32"}), left=8.1),
        "blank": pmi.fit("blank ~ lag", data, censoring="kind"),
        "level": pmi.fit("salinity ~ C(pd.cut(lag, [7, 11, 20]))", data),
        "spaces": pmi.fit("salinity ~ g", data),
        "row_names": pmi.fit("lag ~ .", data[["lag", "trend"]].reset_index(names="Unnamed: 0")),
    }


def report():
    data = pmi.load_dataset("salinity")
    data.loc[3, "salinity"] += 9
    return pmi.diagnose(pmi.fit(FORMULA, data), cutoff="calibrated(n_sim=99)", random_seed=0)


def games_report():
    """Each game is a case of both its teams."""
    home, away = np.nonzero(~np.eye(6, dtype=bool))
    margin = (home - away) + np.random.default_rng(0).normal(size=30) + 6 * (np.arange(30) == 7)
    with pm.Model(coords={"team": list("ABCDEF")}) as model:
        skill = pm.Normal("skill", 0, pm.HalfNormal("spread", 2), dims="team")
        mean = pm.Normal("advantage") + skill[home] - skill[away]
        pm.Normal("margin", mean, pm.HalfNormal("sigma", 2), observed=margin)
        idata = pm.sample(chains=4, cores=1, random_seed=0)
    return pmi.diagnose(model, idata, at_mode=False, claim="advantage > 0", random_seed=0)


def counts_report():
    with pm.Model(coords={"arm": ["A", "B"]}) as model:
        pm.Binomial("y", 500, pm.Beta("rate", 1, 1, dims="arm"), observed=[40, 75], dims="arm")
        idata = pm.sample(chains=4, cores=1, random_seed=0)
    return pmi.diagnose(model, idata, at_mode=False, claim="rate[B] > rate[A]", random_seed=0)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) / stack()
    folder.mkdir(parents=True, exist_ok=True)
    made = fits()
    for name, fit in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
    found = report()
    found.to_netcdf(folder.parent / "report.nc")
    found.to_html(folder.parent / "report.html")
    (folder.parent / "report.json").write_text(found.to_json())
    grouped = pmi.diagnose(
        pmi.fit(GROUPED, pmi.load_dataset("orthodont"), right=29), cutoff=9.0, random_seed=0
    )
    grouped.to_datatree().to_netcdf(folder.parent / "groups.nc")
    grouped.to_csv(folder.parent / "groups.csv")
    censored = pmi.fit(FORMULA, pmi.load_dataset("salinity"), left=5)
    (idata := censored.sample(100, chains=1, random_seed=0)).to_netcdf(
        folder.parent / "posterior.nc"
    )
    sampled = pmi.diagnose(censored, idata, cutoff=1.0, random_seed=0)
    sampled.to_datatree().to_netcdf(folder.parent / "posterior_report.nc")
    (folder.parent / "posterior_report.json").write_text(sampled.to_json())
    clusters = pmi.fit("distance ~ age", pmi.load_dataset("orthodont"))
    pmi.diagnose(clusters, by="subject", random_seed=0).to_netcdf(folder.parent / "clusters.nc")
    counts_report().to_netcdf(folder.parent / "counts.nc")
    (games := games_report()).to_netcdf(folder.parent / "games.nc")
    games.to_html(folder.parent / "games.html")
    games.to_csv(folder.parent / "games.csv")
    (folder.parent / "games.json").write_text(games.to_json())
    (folder / "numbers.json").write_text(json.dumps({n: numbers(f) for n, f in made.items()}))
