"""Are the stated errors honest? Thousands of figures from models whose posteriors are exact.

python benchmarks/honesty.py [N_MODELS] [FIRST_SEED] [--assumptions]
"""

import copy
import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special, stats

import pminfluence as pmi

BANDS = [-np.inf, 0.5, 0.7, 1.0, np.inf]


@dataclass
class Law:
    """Of the quantity `b`, as a mixture of normal laws; with the log of the evidence."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    log_evidence: float

    @classmethod
    def of(cls, logs, means, scales):
        return cls(special.softmax(logs), means, scales, special.logsumexp(logs))

    @property
    def mean(self):
        return self.weights @ self.means

    @property
    def sd(self):
        return np.sqrt(self.weights @ (self.scales**2 + (self.means - self.mean) ** 2))

    def above(self, value):
        return self.weights @ special.ndtr((self.means - value) / self.scales)

    def quantile(self, share):
        low, high = self.mean - 12 * self.sd, self.mean + 12 * self.sd
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if 1 - self.above(middle) < share else (low, middle)
        return middle


class Gaussian:
    """y ~ Normal(X·β, noise) with β ~ Normal(0, priors), given a scale that lies on a grid."""

    by = None

    def fitted(self, kept):
        X, y = self.X[kept], self.y[kept]
        precision = (
            X.T @ X / self.noise[:, None, None] ** 2
            + np.eye(X.shape[1]) / self.priors[:, None] ** 2
        )
        cov = np.linalg.inv(precision)
        means = cov @ (X.T @ y) / self.noise[:, None] ** 2
        misfit = (y @ y - means @ (X.T @ y)) / self.noise**2
        logs = self.log_prior - len(y) * np.log(self.noise * np.sqrt(2 * np.pi))
        logs = logs - np.log(self.priors).sum(axis=1) + (np.linalg.slogdet(cov)[1] - misfit) / 2
        return logs, means, cov

    def law(self, kept):
        logs, means, cov = self.fitted(kept)
        return Law.of(logs, means[:, 0], np.sqrt(cov[:, 0, 0]))

    def sample(self, rng, count):
        logs, means, cov = self.fitted(slice(None))
        at = rng.choice(len(logs), count, p=special.softmax(logs))
        noise = rng.normal(size=(count, means.shape[1], 1))
        return at, means[at] + (np.linalg.cholesky(cov)[at] @ noise)[..., 0]


class Regression(Gaussian):
    """On a heavy-tailed design, with a known or an unknown scale, and perhaps an outlier."""

    def __init__(self, rng):
        n, width = rng.choice([12, 25, 60, 300]), int(rng.integers(1, 4))
        self.X = np.c_[rng.standard_t(rng.choice([1.5, 2.5]), (n, width)), np.ones(n)]
        self.y = self.X @ rng.normal(0, 0.4, width + 1) + rng.standard_t(rng.choice([3, 30]), n)
        self.has_scale = rng.random() < 0.5
        self.noise = np.geomspace(0.15, 12, 500) if self.has_scale else np.ones(1)
        self.priors = np.full((len(self.noise), width + 1), 5.0)
        self.log_prior = stats.halfnorm.logpdf(self.noise, scale=3) + np.log(self.noise)
        with pm.Model() as self.model:
            mean = pm.Normal("b", 0, 5) * self.X[:, 0] + self.X[:, 1:] @ pm.Normal(
                "c", 0, 5, shape=width
            )
            pm.Normal(
                "y", mean, pm.HalfNormal("sigma", 3) if self.has_scale else 1, observed=self.y
            )

    def draws(self, rng, count):
        at, beta = self.sample(rng, count)
        return {"b": beta[:, 0], "c": beta[:, 1:]} | (
            {"sigma": self.noise[at]} if self.has_scale else {}
        )


class Hierarchy(Gaussian):
    """Few groups, centred or not, of which one may be far. Its units are the groups or the rows."""

    def __init__(self, rng):
        n_groups, size = int(rng.integers(5, 11)), rng.choice([1, 3, 6])
        group, self.is_centred = np.repeat(np.arange(n_groups), size), rng.random() < 0.4
        effects = rng.choice([0.3, 1, 2]) * rng.normal(size=n_groups)
        effects[0] += rng.choice([0, 0, 4, 8])
        self.y = 0.7 + effects[group] + rng.normal(size=len(group))
        self.X = np.c_[np.ones(len(group)), np.eye(n_groups)[group]]
        self.taus = np.geomspace(2e-3, 15, 700)
        self.noise = np.ones(len(self.taus))
        self.priors = np.c_[5 * self.noise, np.outer(self.taus, np.ones(n_groups))]
        self.log_prior = stats.halfnorm.logpdf(self.taus, scale=3) + np.log(self.taus)
        if size > 1 and rng.random() < 0.7:
            self.by, self.units = "group", group
        with pm.Model(coords={"group": range(n_groups)}) as self.model:
            b, tau = pm.Normal("b", 0, 5), pm.HalfNormal("tau", 3)
            if self.is_centred:
                means = pm.Normal("theta", b, tau, dims="group")
            else:
                means = b + tau * pm.Normal("z", dims="group")
            pm.Normal("y", means[group], 1, observed=self.y)

    def draws(self, rng, count):
        at, beta = self.sample(rng, count)
        tau, b, effects = self.taus[at], beta[:, 0], beta[:, 1:]
        own = {"theta": b[:, None] + effects} if self.is_centred else {"z": effects / tau[:, None]}
        return {"b": b, "tau": tau, **own}


class Counts:
    """Poisson counts or yes-or-no answers on one heavy-tailed predictor, on a grid of two."""

    by = None

    def __init__(self, rng):
        n, is_poisson = rng.choice([15, 40, 120]), rng.random() < 0.6
        x = np.clip(rng.standard_t(2.5, n), -7, 7)
        if is_poisson:
            self.y = rng.poisson(np.exp(0.6 + 0.3 * x + 0.3 * rng.normal(size=n)))
        else:
            self.y = (rng.logistic(size=n) < 0.8 * x).astype(int)

        def terms(a, b):
            eta = a[:, None] + b[:, None] * x
            if is_poisson:
                return self.y * eta - np.exp(eta) - special.gammaln(self.y + 1)
            return self.y * eta - np.logaddexp(0, eta)

        axes = [np.linspace(-6, 6, 161)] * 2
        for spread in 14, None:
            self.a, self.b = (values.ravel() for values in np.meshgrid(*axes))
            self.terms = terms(self.a, self.b)
            self.log_prior = stats.norm.logpdf([self.a, self.b], 0, 1.5).sum(axis=0)
            self.steps = [axis[1] - axis[0] for axis in axes]
            if spread:
                weights = special.softmax(self.log_prior + self.terms.sum(axis=1))
                means = [weights @ values for values in (self.a, self.b)]
                sds = [
                    np.sqrt(weights @ (v - m) ** 2) + 0.01 for v, m in zip((self.a, self.b), means)
                ]
                axes = [
                    m + spread * s * np.linspace(-1, 1, k)
                    for m, s, k in zip(means, sds, (121, 301))
                ]
        with pm.Model() as self.model:
            eta = pm.Normal("b", 0, 1.5) * x + pm.Normal("a", 0, 1.5)
            if is_poisson:
                pm.Poisson("y", pm.math.exp(eta), observed=self.y)
            else:
                pm.Bernoulli("y", logit_p=eta, observed=self.y)

    def law(self, kept):
        logs = special.logsumexp((self.log_prior + self.terms @ kept).reshape(301, -1), axis=1)
        return Law.of(logs, np.unique(self.b), np.full(301, 0.4 * self.steps[1]))

    def draws(self, rng, count):
        at = rng.choice(
            len(self.a), count, p=special.softmax(self.log_prior + self.terms.sum(axis=1))
        )
        blur = rng.uniform(-0.5, 0.5, (2, count)) * np.array(self.steps)[:, None]
        return {"a": self.a[at] + blur[0], "b": self.b[at] + blur[1]}


def posterior_of(known, rng):
    """Exact draws. Half of the time each may repeat the last, so that they are autocorrelated."""
    count = 4000
    places = np.maximum.accumulate(np.arange(count) * (rng.random(count) > rng.choice([0, 0.5])))
    variables = {
        name: (
            ["chain", "draw", *[f"{name}_dim"] * (x.ndim - 1)],
            x[places].reshape(4, -1, *x.shape[1:]),
        )
        for name, x in known.draws(rng, count).items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def study(seed):
    """A table of one model's figures, and one of its statuses."""
    rng = np.random.default_rng(seed)
    known = (Regression, Hierarchy, Counts, Regression, Hierarchy)[seed % 5](rng)
    given, quiet = (
        (posterior_of(known, rng), known.model),
        {"random_seed": seed, "progressbar": False},
    )
    options = {"by": known.by, **quiet}
    units = getattr(known, "units", np.arange(len(known.y)))
    whole, laws = known.law(units >= 0), [known.law(units != i) for i in range(units.max() + 1)]
    bar = float(f"{whole.quantile(rng.choice([0.001, 0.01, 0.04, 0.3])):.4f}")
    claim, drawn = f"b > {bar}", given[0]["posterior"]["b"].values
    moved = pmi.posterior_deletion(*given, quantities=["b"], **options)
    chances = pmi.claim_influence(*given, claim, probability=0.9, max_cases=0, **options)
    loo = pmi.loo(*given, **options)
    true_moves = np.array([law.mean - whole.mean for law in laws]) / whole.sd
    true_chances = np.array([law.above(bar) for law in laws])
    true_ends = np.array([[law.quantile(share) for share in (0.025, 0.975)] for law in laws]).T
    true_elpd = np.array([whole.log_evidence - law.log_evidence for law in laws])
    elpd = np.where(loo.pareto_k > 0.7, np.nan, loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)

    def rows(figure, result, gaps, errors, floor):
        pareto_k, method = result
        columns = {"gap": np.ravel(gaps), "error": np.ravel(errors), "floor": floor}
        return pd.DataFrame(
            {**columns, "k": np.asarray(pareto_k), "method": np.asarray(method)}
        ).assign(figure=figure)

    how = moved.pareto_k, moved.method
    figures = [
        rows("move", how, moved.dfbetas.values[:, 0] + true_moves, moved.mcse, 0.1),
        rows(
            "end", how, (moved.low.values[:, 0] - true_ends[0]) / drawn.std(), moved.low_mcse, 0.1
        ),
        rows(
            "end", how, (moved.high.values[:, 0] - true_ends[1]) / drawn.std(), moved.high_mcse, 0.1
        ),
        rows(
            "probability",
            (chances.pareto_k, chances.method),
            chances.probability - true_chances,
            chances.mcse,
            0.02,
        ),
        rows(
            "elpd",
            (loo.influence_pareto_k, loo.pareto_k["method"]),
            elpd - true_elpd,
            loo.pareto_k["mcse"],
            np.maximum(0.3, 0.03 * np.abs(true_elpd)),
        ),
    ]
    # A truth within the contract's floor of its bar may be called either way.
    sides = np.sign([whole.quantile(0.025), whole.quantile(0.975)])[:, None]
    truths = {
        claim: ((true_chances - 0.9) * np.sign(whole.above(bar) - 0.9) < -0.02).any(),
        None: (np.abs(true_moves) > 1.1).any() or (true_ends * sides < -0.1 * whole.sd).any(),
    }
    statuses = []
    for stated, changes in truths.items():
        asked = {
            "claim": stated,
            "probability": 0.9,
            "quantities": ["b"] if stated is None and seed % 2 else None,
        }
        report = pmi.diagnose(*given, **asked, at_mode=False, cutoff=np.inf, **quiet)
        statuses.append({"status": report.checks["status"][known.by or "rows"], "changes": changes})
    labels = {"seed": seed, "kind": type(known).__name__}
    return pd.concat(figures).assign(**labels), pd.DataFrame(statuses).assign(**labels)


class Sceptical(Regression):
    """With a prior on b that may matter. Its changes are the priors', twice or half as wide."""

    def __init__(self, rng):
        super().__init__(rng)
        self.priors[:, 0] = width = rng.choice([0.05, 0.15, 0.5, 2])
        with pm.Model() as self.model:
            others = self.X[:, 1:] @ pm.Normal("c", 0, 5, shape=self.X.shape[1] - 1)
            sigma = pm.HalfNormal("sigma", 3) if self.has_scale else 1
            pm.Normal("y", pm.Normal("b", 0, width) * self.X[:, 0] + others, sigma, observed=self.y)


def under_prior(known, name, scale):
    other = copy.copy(known)
    columns = np.arange(known.priors.shape[1])
    other.priors = known.priors * np.where(
        {"b": columns == 0, "c": columns > 0}.get(name, False), scale, 1
    )
    if name in ("sigma", "tau"):
        grid = known.noise if name == "sigma" else known.taus
        other.log_prior = stats.halfnorm.logpdf(grid, scale=3 * scale) + np.log(grid)
    return other.law(slice(None))


class OneMean:
    """Measurements, counts or successes about one mean b, which may be spread too widely."""

    def __init__(self, rng):
        n, self.kind = rng.choice([12, 30, 100]), rng.choice(["normal", "poisson", "binomial"])
        extra, self.trials = rng.choice([0.02, 0.15, 0.5]), rng.integers(5, 60, n)
        with pm.Model() as self.model:
            b = pm.Normal("b", 0, 3)
            if self.kind == "normal":
                self.y = rng.standard_t(1 / extra, n) + (np.arange(n) < n / 10) * rng.choice(
                    [0, 0, 4, 9]
                )
                pm.Normal("y", b, pm.HalfNormal("sigma", 3), observed=self.y)
            elif self.kind == "poisson":
                self.y = rng.poisson(np.exp(2 + extra * rng.normal(size=n)))
                pm.Poisson("y", pm.math.exp(b), observed=self.y)
            else:
                self.y = rng.binomial(
                    self.trials, special.expit(2 * extra * rng.normal(size=n) - 0.5)
                )
                pm.Binomial("y", self.trials, logit_p=b, observed=self.y)
        spread = self.y.std() if self.kind == "normal" else 0.8
        centre = {"normal": self.y.mean(), "poisson": np.log(abs(self.y.mean()))}.get(
            self.kind, -0.5
        )
        self.b = centre + spread * 12 / np.sqrt(n) * np.linspace(-1, 1, 361)
        self.sigma = spread * np.geomspace(0.03, 3, 140 if self.kind == "normal" else 1)

    def logs(self, shape=None):
        """On the grid of b and log sigma, under the wider law with that shape."""
        b, sigma, y = self.b[:, None, None], self.sigma[:, None], self.y
        if self.kind == "normal":
            z = (y - b) / sigma
            terms = (
                -(z**2) / 2
                if shape is None
                else stats.t.logpdf(0, shape) - (shape + 1) / 2 * np.log1p(z**2 / shape)
            )
            terms = terms - np.log(sigma)
        elif self.kind == "poisson":
            size = shape and shape**-2
            terms = (
                stats.nbinom.logpmf(y, size, size / (size + np.exp(b)))
                if shape
                else stats.poisson.logpmf(y, np.exp(b))
            )
        else:
            p = special.expit(b)
            terms = (
                stats.betabinom.logpmf(y, self.trials, p / shape**2, (1 - p) / shape**2)
                if shape
                else stats.binom.logpmf(y, self.trials, p)
            )
        priors = (
            stats.norm.logpdf(self.b, 0, 3)[:, None]
            + stats.halfnorm.logpdf(self.sigma, scale=3)
            + np.log(self.sigma)
        )
        return terms.sum(axis=2) + priors

    def law(self, is_wider=False):
        logs = special.logsumexp(self.logs(), axis=1)
        if is_wider:
            prior = stats.gamma(2, scale=10) if self.kind == "normal" else stats.halfnorm()
            shapes = (
                np.geomspace(0.3, 150, 32) if self.kind == "normal" else np.geomspace(2e-3, 4, 90)
            )
            logs = special.logsumexp(
                [self.logs(x) + prior.logpdf(x) + np.log(x) for x in shapes], axis=(0, 2)
            )
        return Law.of(logs, self.b, np.full(len(logs), 0.3 * np.diff(self.b)[0]))

    def draws(self, rng, count):
        logs = self.logs()
        i, j = np.unravel_index(
            rng.choice(logs.size, count, p=special.softmax(logs).ravel()), logs.shape
        )
        blur = rng.uniform(-0.5, 0.5, (2, count))
        drawn = {"b": self.b[i] + blur[0] * np.diff(self.b)[0]}
        if self.kind == "normal":
            drawn["sigma"] = self.sigma[j] * (self.sigma[1] / self.sigma[0]) ** blur[1]
        return drawn


def study_of_assumptions(seed):
    """The same, of other priors and of a wider likelihood."""
    rng, quiet = np.random.default_rng([seed, 1]), {"random_seed": seed, "progressbar": False}
    known = (Sceptical, OneMean, Hierarchy, OneMean)[seed % 4](rng)
    given, is_prior = (posterior_of(known, rng), known.model), not isinstance(known, OneMean)
    whole = known.law(slice(None)) if is_prior else known.law()
    bar = float(f"{whole.quantile(rng.choice([0.001, 0.01, 0.04, 0.3])):.4f}")
    quiet_quantities = {
        "quantities": {"b": lambda d: d["b"], "true": lambda d: d["b"] > bar},
        **quiet,
    }
    if is_prior:
        results = [pmi.prior_influence(*given, scale=x, **quiet_quantities) for x in (2, 0.5)]
        laws = [under_prior(known, name, x) for x in (2, 0.5) for name in results[0].alternatives]
    else:
        results, laws = [pmi.likelihood_influence(*given, **quiet_quantities)], [known.law(True)]

    def ours(name, param="b"):
        return np.concatenate([getattr(x, name).sel(param=param) for x in results])

    drawn = given[0]["posterior"]["b"].values
    moves = np.array([law.mean - whole.mean for law in laws]) / whole.sd
    chances = np.array([law.above(bar) for law in laws])
    ends = np.array([[law.quantile(share) for share in (0.025, 0.975)] for law in laws]).T
    of_chance = max((drawn > bar).std(ddof=1), drawn.size**-0.5)
    parts = [
        ("move", ours("dfbetas") + moves, ours("mcse"), 0.1),
        ("end", (ours("low") - ends[0]) / drawn.std(), ours("low_mcse"), 0.1),
        ("end", (ours("high") - ends[1]) / drawn.std(), ours("high_mcse"), 0.1),
        (
            "probability",
            ours("estimates", "true") - chances,
            ours("mcse", "true") * of_chance,
            0.02,
        ),
    ]
    how = {
        name: np.concatenate([getattr(x, key) for x in results])
        for name, key in (("k", "pareto_k"), ("method", "method"))
    }
    figures = pd.concat(
        pd.DataFrame({"figure": name, "gap": gaps, "error": errors, "floor": floor, **how})
        for name, gaps, errors, floor in parts
    )
    sides = np.sign([whole.quantile(0.025), whole.quantile(0.975)])[:, None]
    truths = {
        f"b > {bar}": ((chances - 0.9) * np.sign(whole.above(bar) - 0.9) < -0.02).any(),
        None: (np.abs(moves) > 1.1).any() or (ends * sides < -0.1 * whole.sd).any(),
    }
    line, statuses = "priors" if is_prior else "likelihood", []
    for claim, changes in truths.items():
        report = pmi.diagnose(
            *given, claim=claim, probability=0.9, at_mode=False, cutoff=np.inf, **quiet
        )
        statuses.append({"status": report.checks["status"][line], "changes": changes})
    labels = {"seed": seed, "kind": line}
    return figures.assign(**labels), pd.DataFrame(statuses).assign(**labels)


def studies(seeds, study=study):
    with warnings.catch_warnings(action="ignore", category=pmi.InfluenceWarning):
        figures, statuses = (
            pd.concat(tables, ignore_index=True) for tables in zip(*map(study, seeds))
        )
    sizes, is_elpd = figures["gap"].abs(), figures["figure"] == "elpd"
    allowed = np.where(
        is_elpd, figures["floor"], np.maximum(4 * figures["error"], figures["floor"])
    )
    figures = figures.assign(
        band=pd.cut(
            figures["k"],
            BANDS,
            labels=["k < 0.5", "0.5 to 0.7", "0.7 to 1", "k > 1"],
            include_lowest=True,
        ),
        within_two=sizes <= 2 * figures["error"],
        beyond=sizes > allowed,
        is_withheld=sizes.isna(),
    )
    return figures, statuses


def tally(figures, by):
    groups = figures[~figures["is_withheld"]].groupby(["figure", by], observed=True)
    return groups.agg(
        count=("beyond", "size"), within_two=("within_two", "mean"), beyond=("beyond", "mean")
    )


if __name__ == "__main__":
    numbers = [int(x) for x in sys.argv[1:] if x.isdecimal()]
    count, first = (*numbers, *(100, 0)[len(numbers) :])
    are_assumptions = "--assumptions" in sys.argv
    figures, statuses = studies(
        range(first, first + count), study_of_assumptions if are_assumptions else study
    )
    for by in "band", "method", *["kind"] * are_assumptions:
        print(tally(figures, by).round(3), end="\n\n")
    print(f"Withheld: {figures['is_withheld'].mean():.2%} of {len(figures):,} figures")
    print(figures.groupby("band", observed=True)["is_withheld"].mean().round(3), end="\n\n")
    print(pd.crosstab(statuses["status"], statuses["changes"].rename("in truth it changes")))
