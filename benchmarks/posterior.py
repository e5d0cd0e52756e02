"""python benchmarks/posterior.py [resampling] [verdicts] [clusters] [groups] [memory]."""

import logging
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from common import heading, row, timed
from growth import SHAPE, hierarchy
from scipy import special, stats

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence._models.fitted import PymcModel
from pminfluence._models.integrated import read_model
from pminfluence._posterior.draws import deletion_draws, read_draws
from pminfluence._posterior.outcomes import Changes, Tolerance
from pminfluence._posterior.quantities import usual_quantities
from pminfluence._posterior.reading import Posterior, read_posterior
from pminfluence._posterior.settling import Work, settle
from pminfluence._posterior.surprise import surprise_of

SAMPLING = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
Build = Callable[[np.ndarray], pm.Model]


def logistic(rng: np.random.Generator) -> tuple[Build, np.ndarray, dict[str, Any]]:
    x = rng.normal(size=100)
    y = rng.random(100) < special.expit(1.5 * x)
    x[0], y[0] = 30, False

    def build(kept: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            logits = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x[kept]
            pm.Bernoulli("y", logit_p=logits, observed=y[kept])
        return model

    return build, np.arange(100), {}


def normal(rng: np.random.Generator) -> tuple[Build, np.ndarray, dict[str, Any]]:
    x = rng.normal(size=40)
    y = x + rng.normal(size=40) + 12 * (np.arange(40) == 0)

    def build(kept: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x[kept]
            pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y[kept])
        return model

    return build, np.arange(40), {}


def hierarchical(rng: np.random.Generator) -> tuple[Build, np.ndarray, dict[str, Any]]:
    group, x = np.repeat(np.arange(12), 8), rng.normal(size=96)
    y = x + rng.normal(size=12)[group] + 8 * (group == 0) + rng.normal(size=96)

    def build(kept: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            level = pm.Normal("level", pm.Normal("a", 0, 10), pm.HalfNormal("tau", 5), shape=12)
            mean = level[group[kept]] + pm.Normal("b", 0, 10) * x[kept]
            pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y[kept])
        return model

    return build, group, {"by": group, "integrate": "auto"}


def resampling() -> None:
    """The three largest moves are held against PyMC on a model that is built without the unit."""
    heading(
        *("Model", "Largest move (s.d.)", "Largest error (s.d.)", "Over its allowance"),
        *("Sampled again", "Ours, every unit (s)", "One resampling (s)"),
    )
    for make in (logistic, normal, hierarchical):
        build, units, options = make(np.random.default_rng(1))
        model = build(units >= 0)
        idata = pm.sample(model=model, random_seed=0, **SAMPLING)
        ours, found = timed(
            partial(pmi.posterior_deletion, idata, model, random_seed=0, **options), 1
        )
        names, gaps, allowed, times = found.dfbetas.param.values, [], [], []
        means, spreads = ([f(idata.posterior[n].values) for n in names] for f in (np.mean, np.std))
        for unit in np.argsort(-found.move.values)[:3].tolist():
            without = build(units != unit)
            took, again = timed(partial(pm.sample, model=without, random_seed=1, **SAMPLING), 1)
            exact = np.subtract(means, [again.posterior[n].values.mean() for n in names]) / spreads
            gaps += [*np.abs(found.dfbetas.values[unit] - exact)]
            allowed += [*np.maximum(0.15, 0.05 * np.abs(exact))]
            times.append(took)
        row(
            *(make.__name__, float(found.move.max()), max(gaps), max(np.divide(gaps, allowed))),
            *(int((found.method == "refit").sum()), ours, min(times)),
        )


def tree_of(**variables: np.ndarray) -> xr.DataTree:
    dims = ("chain", "draw", "column")
    drawn = {name: (dims[: x.ndim + 1], x[None]) for name, x in variables.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(drawn)})


def regression(kind: str, X: np.ndarray) -> tuple[pm.Model, Callable[[Any], np.ndarray]]:
    mean = X @ [1.0, 0.5]
    with pm.Model() as model:
        linear = X @ pm.Normal("beta", 0, 10, shape=2)
        if kind == "count":
            pm.Poisson("y", pm.math.exp(linear), observed=np.ones(len(X), int))
            return model, lambda rng: rng.poisson(np.exp(mean))
        law, limit = pm.Normal.dist(linear, pm.HalfNormal("sigma", 5)), 0.4
        if kind == "censored":
            pm.Censored("y", law, limit, None, observed=np.maximum(mean, limit) + 0.1)
            return model, lambda rng: np.maximum(rng.normal(mean), limit)
        pm.Normal("y", linear, model["sigma"], observed=mean + np.resize([-1, 1], len(X)))
        return model, lambda rng: rng.normal(mean)


def posterior_of(observed_model: PymcModel, start: np.ndarray, rng: Any) -> xr.DataTree:
    """2,000 draws by independence Metropolis from a Student law, far quicker than NUTS."""
    everyone = np.ones(len(observed_model.labels))
    centre, spread = start, np.eye(len(start)) * 4 / len(everyone)
    for size in (1000, 1000, 1000, 8000):
        law = stats.multivariate_t(centre, spread, df=5)
        points = law.rvs(size, rng)
        ratios = observed_model.case_model.logp(points, everyone) - law.logpdf(points)
        weights = special.softmax(ratios)
        centre, spread = weights @ points, 0.2 * spread + np.cov(points.T, aweights=weights + 1e-9)
    chain, bars = np.zeros(size, int), np.log(rng.random(size))
    for i in range(1, size):
        chain[i] = i if bars[i] < ratios[i] - ratios[chain[i - 1]] else chain[i - 1]
    points = points[chain[3::4]]
    scale = {"sigma": np.exp(points[:, 2])} if len(start) > 2 else {}
    return tree_of(beta=points[:, :2], **scale)


def flagged_in(kind: str, size: int, shift: float, count: int, by: Any = None) -> list[np.ndarray]:
    """One graph serves all the data sets."""
    rng = np.random.default_rng(size)
    X = np.c_[np.ones(size), rng.normal(size=size)]
    model, draw = regression(kind, X)
    first, found = fitted_of(pmi.fit_model(model)), []
    for _ in range(count):
        y, objective = draw(rng), first.objective.reweighted(first.objective.weights)
        if shift:
            y[0] = X[0] @ [1.0, 0.5] + shift
        objective.y = y
        observed_model = PymcModel(first._cases, objective)  # noqa: SLF001
        start = np.array([1.0, 0.5, 0.0])[: objective.size]
        tree = posterior_of(observed_model, start, rng)
        found.append(surprise_of(read_draws(tree, observed_model, by=by), 0.05, rng).verdict.order)
    return found


def verdicts(count: int = 1000) -> None:
    heading("Response", "n", "Data sets", "Any case flagged")
    for kind in ("continuous", "count", "censored"):
        for size in (30, 100):
            alarms = np.mean([len(own) > 0 for own in flagged_in(kind, size, 0.0, count)])
            row(kind, size, count, f"{alarms:.1%}")
    heading("n", "Data sets", "A 6σ outlier is flagged")
    for size in (30, 200):
        hits = np.mean([0 in own for own in flagged_in("continuous", size, 6.0, count // 5)])
        row(size, count // 5, f"{hits:.1%}")


def clusters(count: int = 1000) -> None:
    """Of 8 rows each, in a regression that has no effects for them."""
    heading("Response", "Clusters", "Data sets", "Any cluster flagged")
    for kind in ("continuous", "count"):
        for n_clusters in (10, 50):
            found = flagged_in(kind, 8 * n_clusters, 0.0, count, np.repeat(range(n_clusters), 8))
            row(kind, n_clusters, count, f"{np.mean([len(own) > 0 for own in found]):.1%}")


def counts(n_rows: int, n_groups: int, outlier: float, seed: int) -> tuple[Any, Any]:
    """Poisson counts near 4, with exposures. The groups' log rates have an s.d. of 0.5.

    The draws are exact but for their grids: of the top level, and of each group's level given it.
    """
    rng, group = np.random.default_rng(seed), np.arange(n_rows) % n_groups
    effects, exposure = rng.normal(size=n_groups), np.linspace(0.5, 1.5, n_rows)
    effects[3] = outlier or effects[3]
    y = rng.poisson(exposure * np.exp(1.3 + 0.5 * effects[group]))
    with pm.Model(coords={"site": range(n_groups)}) as model:
        level = pm.Normal("level", pm.Flat("a"), pm.HalfFlat("tau"), dims="site")
        pm.Poisson("y", exposure * pm.math.exp(level[group]), observed=y)

    levels, step = np.linspace(-2, 5.5, 251, retstep=True)
    logs = np.outer(levels, np.bincount(group, y))
    likelihoods = special.softmax(logs - np.outer(np.exp(levels), np.bincount(group, exposure)), 0)
    a, tau = (x.ravel() for x in np.meshgrid(np.arange(-0.3, 3.2, 0.03), np.arange(0.03, 3, 0.03)))
    priors = np.exp(-0.5 * ((levels - a[:, None]) / tau[:, None]) ** 2) / tau[:, None]
    at = rng.choice(len(a), SHAPE, p=special.softmax(np.log(priors @ likelihoods + 1e-300).sum(1)))
    drawn, priors = np.empty((*SHAPE, n_groups)), priors[at]
    for j, likelihood in enumerate(likelihoods.T):
        masses = np.cumsum(priors * likelihood, axis=-1)
        drawn[..., j] = levels[np.sum(masses < rng.random((*SHAPE, 1)) * masses[..., -1:], axis=-1)]
    blur, dims = rng.uniform(-0.5, 0.5, (2 + n_groups, *SHAPE)), ("chain", "draw")
    variables = {"a": (dims, a[at] + 0.03 * blur[0]), "tau": (dims, tau[at] + 0.03 * blur[1])}
    variables["level"] = (*dims, "site"), drawn + step * np.moveaxis(blur[2:], 0, -1)
    return model, xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def flagged_in_groups(make: Any, n_groups: int, outlier: float, count: int) -> list[list[Any]]:
    """The groups and the rows that a report with no mode flags. One graph serves all the data."""
    first, found = read_model(make(8 * n_groups, n_groups, 0.0, 0)[0], None), []
    for seed in range(count):
        model, tree = make(8 * n_groups, n_groups, outlier, seed)
        objective = first.objective.reweighted(first.objective.weights)
        objective.y = model.rvs_to_values[model["y"]].data.astype(objective.y.dtype)
        posterior = read_posterior(tree, PymcModel(first._cases, objective), None, "auto")  # noqa: SLF001
        work = replace(Work.unlimited(seed), budget=posterior.budget())
        found.append([flagged_by(posterior, by, work) for by in ("site", None)])
    return found


def flagged_by(posterior: Posterior, by: str | None, work: Work) -> list[int]:
    judged = usual_quantities(posterior, by is not None)
    draws = deletion_draws(posterior, posterior.units(by), judged.values, judged.names, work.budget)
    moves = settle(Changes.each(draws), judged, Tolerance(printed=False), work)
    return surprise_of(draws, 0.05, work.rng, moves).verdict.order.tolist()


def groups(count: int = 500) -> None:
    """Hierarchies with 8 rows in each group."""
    heading("Response", "Groups", "Any group flagged", "Any row flagged", "A group 6 s.d. out")
    for name, make in {"Measurements": hierarchy, "Counts": counts}.items():
        for n_groups in (10, 30):
            clean = [list(map(bool, own)) for own in flagged_in_groups(make, n_groups, 0.0, count)]
            hits = [3 in own for own, _ in flagged_in_groups(make, n_groups, 6.0, count // 15)]
            row(name, n_groups, *(f"{x:.1%}" for x in (*np.mean(clean, 0), np.mean(hits))))


def memory(size: int = 100_000) -> None:
    rng = np.random.default_rng(0)
    y = rng.normal(size=size)
    mu, terms = rng.normal(y.mean(), size**-0.5, (4, 1000)), np.empty((4, 1000, size))
    for place in np.ndindex(mu.shape):
        terms[place] = stats.norm.logpdf(y, mu[place])
    dims = ("chain", "draw", "case")
    groups = {"posterior": {"mu": (dims[:2], mu)}, "log_likelihood": {"y": (dims, terms)}}
    tree = xr.DataTree.from_dict({name: xr.Dataset(own) for name, own in groups.items()})
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), observed=y)
    heading("4,000 draws × 100,000 cases", "Seconds", "Added memory, over the input")
    for name, work in {
        "posterior_deletion": lambda: pmi.posterior_deletion(tree, model),
        "calibrated posterior_influence": lambda: pmi.posterior_influence(
            tree, model, cutoff="calibrated"
        ),
    }.items():
        tracemalloc.start()
        seconds = timed(work, 1)[0]
        row(name, seconds, f"{tracemalloc.get_traced_memory()[1] / terms.nbytes:.1%}")
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    parts = {own.__name__: own for own in (resampling, verdicts, clusters, groups, memory)}
    for part in sys.argv[1:] or parts:
        parts[part]()
