"""Real analyses, each a function that builds its model. README.md credits the data."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

import pminfluence as pmi

HERE = Path(__file__).parent


def _table(name: str) -> pd.DataFrame:
    table = pd.read_csv(HERE / "data" / f"{name}.csv")
    return table.set_axis(table.index + 1)


def sleep_heavy_tails() -> pm.Model:
    """Reaction times under sleep deprivation: centred intercepts and slopes, Student-t errors."""
    data = pmi.load_dataset("sleepstudy")
    subject, subjects = data["subject"].factorize()
    with pm.Model(coords={"subject": subjects, "row": data.index}) as model:
        mean, sd = pm.Normal("mean", 250, 50), pm.HalfNormal("sd", 50)
        daily, sd_daily = pm.Normal("daily", 0, 20), pm.HalfNormal("sd_daily", 10)
        rested = pm.Normal("rested", mean, sd, dims="subject")
        slowing = pm.Normal("slowing", daily, sd_daily, dims="subject")
        expected = rested[subject] + slowing[subject] * data["days"].to_numpy()
        sigma = pm.HalfNormal("sigma", 50)
        pm.StudentT("reaction", 4, mu=expected, sigma=sigma, observed=data["reaction"], dims="row")
    return model


def contraception() -> pm.Model:
    """A logistic model with correlated district effects, and a marginal effect over them."""
    data = _table("contraception")
    district, districts = data["district"].factorize()
    decades, is_urban = data["age"].to_numpy() / 10, 1.0 * (data["urban"] == "Y").to_numpy()
    coords = {"district": districts, "term": ["level", "urban"], "row": data.index}
    with pm.Model(coords=coords) as model:
        scales = pm.Exponential.dist(1)
        root = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=scales, store_in_trace=False)[0]
        local = (root @ pm.Normal("standard", dims=("term", "district")))[:, district]
        by_age = pm.Normal("b_age", 0, 1) * decades + pm.Normal("b_age2", 0, 1) * decades**2
        if_rural = pm.Normal("a", 0, 1.5) + by_age + local[0]
        urban = pm.Normal("b_urban", 0, 1) + local[1]
        pm.Deterministic("urban_gap", pt.mean(pt.sigmoid(if_rural + urban) - pt.sigmoid(if_rural)))
        uses = (data["use"] == "Y").astype(int)
        pm.Bernoulli("uses", logit_p=if_rural + urban * is_urban, observed=uses, dims="row")
    return model


def theophylline() -> pm.Model:
    """A one-compartment drug model, whose three rates vary by subject."""
    data = _table("theoph")
    subject, subjects = data["subject"].factorize()
    hours, rates = data["time"].to_numpy(), {}
    with pm.Model(coords={"subject": subjects, "row": data.index}) as model:
        for name, guess in {"ka": 0.4, "ke": -2.5, "volume": -0.7}.items():
            spread = pm.HalfNormal(f"sd_{name}", 0.5) * pm.Normal(f"z_{name}", dims="subject")
            rates[name] = pt.exp(pm.Normal(f"log_{name}", guess, 0.5) + spread)[subject]
        ka, ke, volume = rates.values()
        curve = (pt.exp(-ke * hours) - pt.exp(-ka * hours)) * ka / (ka - ke)
        pm.Deterministic("half_life", np.log(2) * pt.exp(-model["log_ke"]))
        expected, sigma = data["dose"].to_numpy() / volume * curve, pm.HalfNormal("sigma", 1)
        pm.Normal("concentration", expected, sigma, observed=data["conc"], dims="row")
    return model


def vaccine_trials() -> pm.Model:
    """A meta-regression of log risk ratios on latitude, with an effect for each trial."""
    data = _table("bcg")
    treated, controls = data["tpos"] + data["tneg"], data["cpos"] + data["cneg"]
    ratios = np.log(data["tpos"] / treated) - np.log(data["cpos"] / controls)
    errors = np.sqrt(data["tneg"] / data["tpos"] / treated + data["cneg"] / data["cpos"] / controls)
    with pm.Model(coords={"row": data.index}) as model:
        by_latitude = pm.Normal("latitude", 0, 1) * (data["ablat"].to_numpy() - 35) / 10
        by_trial = pm.HalfNormal("tau", 0.5) * pm.Normal("z", dims="row")
        effect = pm.Normal("at_35", 0, 2) + by_latitude + by_trial
        pm.Normal("log_ratio", effect, errors.to_numpy(), observed=ratios, dims="row")
    return model


def verbal_aggression() -> pm.Model:
    """Item responses, with people crossed with items."""
    data = _table("verbagg")
    factors = {"person": data["id"].factorize(), "item": data["item"].factorize()}
    coords = {name: labels for name, (_, labels) in factors.items()}
    with pm.Model(coords=coords | {"row": data.index}) as model:
        odds = pm.Normal("a", 0, 2) + pm.Normal("b_anger") * (data["anger"].to_numpy() - 20) / 5
        odds += pm.Normal("b_do") * (1.0 * (data["mode"] == "do").to_numpy())
        for name, (codes, _) in factors.items():
            odds += pm.HalfNormal(f"sd_{name}", 2) * pm.Normal(f"z_{name}", dims=name)[codes]
        pm.Bernoulli("agrees", logit_p=odds, observed=(data["r2"] == "Y").astype(int), dims="row")
    return model


def baseball() -> pm.Model:
    """Bradley and Terry's model with a home advantage. Each row is of two teams."""
    data = _table("baseball")
    home, teams = data["home_team"].factorize()
    away, games = teams.get_indexer(data["away_team"]), data["home_wins"] + data["away_wins"]
    with pm.Model(coords={"team": teams, "row": data.index}) as model:
        strength = pm.ZeroSumNormal("strength", pm.HalfNormal("sd", 1), dims="team")
        odds = strength[home] - strength[away] + pm.Normal("home")
        pm.Binomial("wins", games.to_numpy(), logit_p=odds, observed=data["home_wins"], dims="row")
    return model


def nile() -> pm.Model:
    """A level that wanders, and its fall after 1898."""
    data = _table("nile")
    with pm.Model(coords={"row": data["year"]}) as model:
        wandering = pm.HalfNormal("sd_level", 100) * pt.cumsum(pm.Normal("z", dims="row"))
        level = pm.Normal("first", 1000, 300) + wandering
        pm.Deterministic("fall", pt.mean(level[:28]) - pt.mean(level[28:]))
        pm.Normal("flow", level, pm.HalfNormal("sigma", 200), observed=data["flow"], dims="row")
    return model


def job_training() -> pm.Model:
    """Earnings in an experiment, and the average effect on the treated."""
    data = pmi.load_dataset("lalonde")
    columns = data[["age", "educ", "black", "married", "nodegr", "re74", "re75"]]
    design, is_treated = ((columns - columns.mean()) / columns.std()).to_numpy(), data["treat"] == 1
    with pm.Model(coords={"row": data.index}) as model:
        control = pm.Normal("a", 5, 5) + design @ pm.Normal("b", 0, 2, shape=7)
        effect = pm.Normal("t", 0, 5) + design @ pm.Normal("c", 0, 1, shape=7)
        pm.Deterministic("att", pt.mean(effect[is_treated.to_numpy()]))
        expected, sigma = control + effect * data["treat"].to_numpy(), pm.HalfNormal("sigma", 10)
        pm.Normal("earnings", expected, sigma, observed=data["re78"] / 1000, dims="row")
    return model


def volatility() -> pm.Model:
    """Stochastic volatility, with a latent value for each day."""
    data = _table("sp500")
    with pm.Model(coords={"row": data.index}) as model:
        step, first = pm.Exponential("step", 10), pm.Normal.dist(0, 2)
        scale = pt.exp(pm.GaussianRandomWalk("log_scale", sigma=step, init_dist=first, dims="row"))
        pm.Deterministic("last_scale", scale[-1])
        pm.StudentT("return", pm.Gamma("nu", 2, 0.1), sigma=scale, observed=data["ret"], dims="row")
    return model


def galaxies() -> pm.Model:
    """A mixture of three ordered normal laws."""
    data, guesses = _table("galaxies"), [10, 21, 32]
    with pm.Model(coords={"row": data.index}) as model:
        order = pm.distributions.transforms.ordered
        centres = pm.Normal("centres", guesses, 3, transform=order, initval=guesses)
        pm.Deterministic("far_centre", centres[-1])
        shares, scales = pm.Dirichlet("shares", np.ones(3)), pm.Gamma("scales", 4, 3, shape=3)
        speeds = data["velocity"] / 1000
        pm.NormalMixture("speed", shares, centres, scales, observed=speeds, dims="row")
    return model


def kidney_infections() -> pm.Model:
    """Censored Weibull times, with a frailty for each patient."""
    data = _table("kidney")
    patient, patients = data["id"].factorize()
    limits = data["time"].where(data["status"] == 0, np.inf).to_numpy()
    with pm.Model(coords={"patient": patients, "row": data.index}) as model:
        frailty = pm.HalfNormal("sd_patient", 1) * pm.Normal("z", dims="patient")[patient]
        by_sex = pm.Normal("female", 0, 2) * (data["sex"].to_numpy() - 1)
        law = pm.Weibull.dist(
            pm.Gamma("shape", 4, 3), pt.exp(pm.Normal("a", 4, 2) + by_sex + frailty)
        )
        pm.Censored("days", law, lower=None, upper=limits, observed=data["time"], dims="row")
    return model


ANALYSES = {
    build.__name__: build
    for build in (
        *(sleep_heavy_tails, contraception, theophylline, vaccine_trials, verbal_aggression),
        *(baseball, nile, job_training, volatility, galaxies, kidney_infections),
    )
}
_TARGET_ACCEPT = {"vaccine_trials": 0.95, "baseball": 0.95, "nile": 0.99}


def sample(name: str, model: pm.Model, **options: Any) -> Any:
    options = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False} | options
    return pm.sample(model=model, target_accept=_TARGET_ACCEPT.get(name, 0.9), **options)


def row_terms(model: pm.Model) -> Any:
    """Each row's log-likelihood, for a `Potential` that takes some out again."""
    (terms,) = model.logp(model.observed_RVs, sum=False)
    variables = {
        model.rvs_to_values[rv]: transform.forward(rv, *rv.owner.inputs) if transform else rv
        for rv in model.free_RVs
        for transform in [model.rvs_to_transforms[rv]]
    }
    return graph_replace(terms, variables, strict=False)


def against_long_chains(name: str, report: Any) -> pd.DataFrame:
    """A row for each unit and quantity that both have: the two moves, and their errors."""
    truth = pd.read_csv(HERE / "long_chains" / f"{name}.csv", dtype={"unit": str})
    tables = []
    for kind, long in truth.groupby("kind"):
        deletion = (report if kind == "row" else report.groups[kind]).deletion
        ours = pd.DataFrame(
            {"ours": -deletion.dfbetas.to_series(), "error": deletion.mcse.to_series()}
        )
        tables.append(long.join(ours.rename(index=str), ["unit", "quantity"], "inner"))
    table = pd.concat(tables)
    return table.assign(
        score=(table["ours"] - table["move"]) / np.hypot(table["error"], table["mcse"])
    )
