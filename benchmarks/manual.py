"""python benchmarks/manual.py: the posterior figures that the manual shows, by sampling again.

Each changed model is sampled at length by nutpie. Only the data come from pminfluence.
"""

import numpy as np
import nutpie
import pymc as pm
from scipy import special

import pminfluence as pmi

JOBS, SLEEP, SOUND = map(pmi.load_dataset, ["lalonde", "sleepstudy", "salinity"])


def prior(name, centre, width):
    width = width * pm.Data(f"times_{name}", 1.0)
    return pm.HalfNormal(name, width) if centre is None else pm.Normal(name, centre, width)


def jobs():
    mu = prior("untrained", 5, 5) + prior("gain", 0, 5) * JOBS["treat"].values
    return mu, prior("sigma", None, 10), JOBS["re78"] / 1000


def sleep():
    who, _ = SLEEP["subject"].factorize()
    start = pm.Normal("start", prior("mean", 250, 50), prior("sd", None, 50), shape=18)
    loss = pm.Normal("loss", prior("daily", 0, 20), prior("sd_daily", None, 10), shape=18)
    return (
        start[who] + loss[who] * SLEEP["days"].values,
        prior("sigma", None, 50),
        SLEEP["reaction"],
    )


def sound(is_curved=False):
    flow = SOUND["discharge"].values - 24
    mu = prior("level", 10, 5) + prior("by_flow", 0, 1) * flow
    mu += prior("by_lag", 0, 1) * (SOUND["lag"].values - 10)
    mu += prior("bend", 0, 1) * flow**2 if is_curved else 0
    return mu, prior("sigma", None, 3), SOUND["salinity"]


def sampler(build, nu=None, **options):
    """It takes the marks of the rows that go, and the multiples of some priors' widths."""
    with pm.Model() as model:
        mu, sigma, y = build(**options)
        nu = pm.Gamma("nu", alpha=2, beta=0.1) if nu == "free" else nu
        law = pm.Normal.dist(mu, sigma) if nu is None else pm.StudentT.dist(nu, mu=mu, sigma=sigma)
        terms, kept = pm.logp(law, y.values), pm.Data("kept", np.ones(len(y)))
        pm.Potential("y", terms @ kept)
        pm.Deterministic("gone", terms @ (1 - kept))
    compiled = nutpie.compile_pymc_model(model)

    def sample(gone=False, draws=25_000, **times):
        data = {f"times_{name}": np.array(float(x)) for name, x in times.items()}
        changed = compiled.with_data(kept=np.ones(len(y)) - gone, **data)
        return nutpie.sample(changed, draws=draws, chains=4, cores=1, progress_bar=False).posterior

    sample.priors = [x.name[6:] for x in model.data_vars if x.name.startswith("times_")]
    return sample


def check(build, name, claim, data, shown):
    def told(change, drawn):
        figures = (
            f"{key} {x.mean():.3f} {np.quantile(x, [0.025, 0.975]).round(3)}"
            for key in (name, "sigma")
            for x in [drawn[key].values]
        )
        print(f"{build.__name__}, {change}: P = {chance(drawn):.4f}", *figures)

    def chance(drawn):
        return float(claim(drawn[name]).mean())

    sample = sampler(build)
    told("as it is", sample())
    for nu in "free", 4:
        told(f"nu {nu}", sampler(build, nu)())
    chances = [chance(sample(**{key: x})) for key in sample.priors for x in (0.5, 2)]
    print(f"{build.__name__}, priors: {min(chances):.4f} to {max(chances):.4f}")
    for label in shown:
        told(f"without {label}", sample(np.asarray(data == label)))


if __name__ == "__main__":
    check(jobs, "gain", lambda x: x > 0.5, JOBS.index, [132, 386])
    check(sound, "by_flow", lambda x: x < -0.3, SOUND.index, [16, 5, 15, 17])
    check(
        sleep,
        "daily",
        lambda x: x > 7,
        SLEEP["subject"],
        ["s308", "s337", "s350", "s335", "s332"],
    )
    for name, nu, is_curved in (
        ("curve", 100, True),
        ("heavy tails", 3, False),
        ("line", 100, False),
    ):
        sample = sampler(sound, nu, is_curved=is_curved)
        terms = [sample(row, 10_000)["gone"].values for row in np.eye(len(SOUND))]
        elpd = np.array([special.logsumexp(x) - np.log(x.size) for x in terms])
        print(
            f"{name}: elpd {elpd.sum():.2f}, row 16 {elpd[15]:.2f}, se {elpd.std() * 28**0.5:.2f}"
        )
