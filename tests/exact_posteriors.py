"""Models whose posteriors are known without a sampler, also without any cases."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats

SHAPE = (4, 1000)


def tree_of(terms=None, **variables):
    def dataset(arrays):
        return xr.Dataset(
            {
                name: (["chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 2))], x)
                for name, x in arrays.items()
            }
        )

    groups = {"posterior": dataset(variables)}
    return xr.DataTree.from_dict(
        groups | ({} if terms is None else {"log_likelihood": dataset({"y": terms})})
    )


def line(n=40, slope=0.5, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return x, slope * x + rng.normal(size=n)


class KnownScale:
    """y ~ Normal(a + b·x, 1), with normal priors."""

    def __init__(self, x, y, prior=10.0, shape=SHAPE):
        self.X, self.y, self.prior = np.c_[np.ones(len(x)), x], y, prior
        with pm.Model() as self.model:
            beta = pm.Normal("beta", 0, prior, shape=2)
            pm.Deterministic("at_three", beta[0] + 3 * beta[1])
            pm.Normal("y", beta[0] + beta[1] * pm.Data("x", x), 1, observed=y)
        self.mean, self.cov = self.exact()
        self.sd = np.sqrt(np.diag(self.cov))
        self.beta = beta = np.random.default_rng(0).multivariate_normal(self.mean, self.cov, shape)
        terms = stats.norm.logpdf(y, beta @ self.X.T)
        self.idata = tree_of(terms, beta=beta)

    def exact(self, gone=(), power=1.0):
        X, y = np.delete(self.X, list(gone), 0), np.delete(self.y, list(gone))
        cov = np.linalg.inv(X.T @ X + power * np.eye(2) / self.prior**2)
        return cov @ X.T @ y, cov

    def dfbetas(self):
        return (self.mean - np.array([self.exact([i])[0] for i in range(len(self.y))])) / self.sd


class FreeScale:
    """The same with a scale, under flat priors on a, b and sigma."""

    def __init__(self, x, y):
        self.X, self.y = np.c_[np.ones(len(x)), x], y
        with pm.Model() as self.model:
            pm.Normal("y", self.X @ pm.Flat("beta", shape=2), pm.HalfFlat("sigma"), observed=y)
        beta, sigma = self.draws((), SHAPE)
        terms = stats.norm.logpdf(y, beta @ self.X.T, sigma[..., None])
        self.idata = tree_of(terms, beta=beta, sigma=sigma)

    def _least_squares(self, gone):
        X, y = np.delete(self.X, list(gone), 0), np.delete(self.y, list(gone))
        beta, (squares,), *_ = np.linalg.lstsq(X, y)
        return beta, squares, len(y) - 3, np.linalg.inv(X.T @ X)

    def draws(self, gone, shape, seed=0):
        rng, (beta, squares, freedom, cov) = np.random.default_rng(seed), self._least_squares(gone)
        sigma = np.sqrt(squares / rng.chisquare(freedom, shape))
        return beta + sigma[..., None] * rng.multivariate_normal([0, 0], cov, shape), sigma

    def means(self, gone=()):
        beta, squares, freedom, _ = self._least_squares(gone)
        return np.append(beta, np.sqrt(squares / 2) / special.poch((freedom - 1) / 2, 0.5))

    def tail(self, i):
        beta, squares, freedom, cov = self._least_squares([i])
        scale = np.sqrt(squares / freedom * (1 + self.X[i] @ cov @ self.X[i]))
        return 2 * stats.t.sf(abs(self.y[i] - self.X[i] @ beta) / scale, freedom)


class Studies:
    """Effects with known errors, a flat prior on their mean, and a half-normal on their spread."""

    GRID = np.linspace(1e-4, 25, 5001)

    def __init__(self, y, errors):
        self.y, self.errors, rng = y, errors, np.random.default_rng(0)
        with pm.Model() as self.model:
            mu, tau = pm.Flat("mu"), pm.HalfNormal("tau", 5)
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=len(y)))
            pm.Normal("y", theta, errors, observed=y)
        masses, means, variances = self._given_tau(())
        places = rng.choice(len(masses), SHAPE, p=masses)
        tau, mu = self.GRID[places], rng.normal(means[places], np.sqrt(variances[places]))
        precision = 1 + (tau[..., None] / errors) ** 2
        z = tau[..., None] * (y - mu[..., None]) / errors**2 / precision
        z += rng.normal(size=z.shape) / np.sqrt(precision)
        self.idata = tree_of(mu=mu, tau=tau, z=z, theta=mu[..., None] + tau[..., None] * z)

    def _given_tau(self, gone):
        y, errors = np.delete(self.y, list(gone)), np.delete(self.errors, list(gone))
        weights = 1 / (self.GRID[:, None] ** 2 + errors**2)
        variances = 1 / weights.sum(axis=1)
        means = weights @ y * variances
        logs = np.log(weights).sum(1) - np.sum(weights * (y - means[:, None]) ** 2, 1)
        return special.softmax((logs + np.log(variances) - self.GRID**2 / 25) / 2), means, variances

    def means(self, gone=()):
        """Of mu, tau and each theta."""
        masses, means, _ = self._given_tau(gone)
        shares = self.GRID[:, None] ** 2 / (self.GRID[:, None] ** 2 + self.errors**2)
        shares[:, list(gone)] = 0
        theta = means[:, None] + shares * (self.y - means[:, None])
        return masses @ np.c_[means, self.GRID, theta]

    def tail(self, i):
        masses, means, variances = self._given_tau([i])
        scales = np.sqrt(variances + self.GRID**2 + self.errors[i] ** 2)
        return 2 * min(masses @ stats.norm.cdf(s * (self.y[i] - means) / scales) for s in (1, -1))


class NamedLine:
    """y ~ Normal(a + b·x, 1) with labelled rows, and a normal prior for each of a and b."""

    def __init__(self, x, y, prior_b=10.0):
        self.X, self.y, self.priors = np.c_[np.ones(len(x)), x], y, (10.0, prior_b)
        with pm.Model(coords={"row": [f"r{i}" for i in range(len(x))]}) as self.model:
            a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, prior_b)
            pm.Normal("y", a + b * pm.Data("x", x, dims="row"), 1, observed=y, dims="row")
        draws = np.random.default_rng(0).multivariate_normal(*self._moments((), self.priors), SHAPE)
        self.idata = tree_of(a=draws[..., 0], b=draws[..., 1])

    def _moments(self, gone, priors):
        X, y = np.delete(self.X, list(gone), 0), np.delete(self.y, list(gone))
        cov = np.linalg.inv(X.T @ X + np.diag(np.power(priors, -2.0)))
        return cov @ X.T @ y, cov

    def slope(self, gone=(), priors=None):
        """Its law, without rows given by position or by label."""
        gone = [int(str(row).lstrip("r")) for row in gone]
        mean, cov = self._moments(gone, priors or self.priors)
        return stats.norm(mean[1], cov[1, 1] ** 0.5)


def with_a_far_row():
    """The slope's interval takes in 0 only because of r5."""
    x, y = line(slope=0.7, seed=2)
    x[5], y[5] = 6.0, -3.0
    known = NamedLine(x, y)
    assert known.slope().ppf(0.025) < 0 < known.slope([5]).ppf(0.025)
    return known


class Sites:
    """Rows in ten sites, with known scales. Site s3 lies high."""

    def __init__(self):
        rng, self.site = np.random.default_rng(3), np.repeat(np.arange(10), 6)
        effects = np.append(rng.normal(0, 0.5, 9), 0.0)[[0, 1, 2, 9, 3, 4, 5, 6, 7, 8]]
        effects[3] = 3.0
        self.y = 0.7 + effects[self.site] + rng.normal(size=60)
        with pm.Model(coords={"site": [f"s{j}" for j in range(10)]}) as self.model:
            # It is all but fixed, and yet makes the effects a grouping.
            tau = pm.Normal("tau", 0.7, 1e-5)
            mu, u = pm.Normal("mu", 0, 5), pm.Normal("u", 0, tau, dims="site")
            pm.Normal("y", mu + u[self.site], 1, observed=self.y)
        draws = rng.multivariate_normal(*self._moments(()), SHAPE)
        variables = {"mu": (("chain", "draw"), draws[..., 0])}
        variables["tau"] = ("chain", "draw"), rng.normal(0.7, 1e-5, SHAPE)
        variables["u"] = ("chain", "draw", "site"), draws[..., 1:]
        posterior = xr.Dataset(variables, {"site": list(self.model.coords["site"])})
        self.idata = xr.DataTree.from_dict({"posterior": posterior})

    def _moments(self, gone):
        kept = ~np.isin(self.site, [int(str(site).lstrip("s")) for site in gone])
        X = np.c_[np.ones(60), np.eye(10)[self.site]][kept]
        cov = np.linalg.inv(X.T @ X + np.diag(np.r_[5.0, [0.7] * 10] ** -2))
        return cov @ X.T @ self.y[kept], cov

    def law(self, weights, gone=()):
        """Of mu and the effects, summed with those weights."""
        mean, cov = self._moments(gone)
        weights = np.pad(weights, (0, 11 - len(weights)))
        return stats.norm(weights @ mean, np.sqrt(weights @ cov @ weights))
