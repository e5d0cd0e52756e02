"""python benchmarks/assumptions.py [NAME ...]: the laws that a report names, sampled in earnest.

Each model is sampled again with that very law in the place of its own, by nutpie's long chains.
"""

import logging
import re
import sys
import warnings
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from analyses import ANALYSES, sample
from claims import CLAIMS
from common import heading, row

import pminfluence as pmi

QUIET = {"random_seed": 1, "progressbar": False}
NAMES = {"pm": pm, "pmi": pmi, "np": np, "pt": pt}


def rebuilt(build, variable, code):
    """The model with that line of PyMC for that variable."""

    def patched(law):
        def made(name, *arguments, **keywords):
            if name != variable:
                return law(name, *arguments, **keywords)
            if "observed" not in keywords:
                kind, _, rest = code.partition("(")
                return eval(
                    f"laws['{kind}']({name!r}, {rest[:-1]}, **keywords)",
                    {"laws": laws, "keywords": keywords},
                )
            node = law.dist(
                *arguments, **{k: x for k, x in keywords.items() if k not in ("observed", "dims")}
            ).owner
            given = dict(
                zip(
                    ["n", "p"] if law is laws["Binomial"] else ["mu", "sigma"],
                    node.op.dist_params(node),
                )
            )
            return eval(code, NAMES | given | {"y": np.asarray(keywords["observed"])})

        made.dist = law.dist
        return made

    laws = {name: getattr(pm, name) for name in ("Normal", "HalfNormal", "Binomial")}
    with mock.patch.multiple(pm, **{name: patched(law) for name, law in laws.items()}):
        return build()


def analysis(name):
    quantity, bound, probability = CLAIMS[name]
    model = ANALYSES[name]()
    claim = {"claim": f"{quantity} > {bound:g}", "probability": probability}
    report = pmi.diagnose(model, idata := sample(name, model), **claim, **QUIET)
    told, prior = report.claim, report.claim.prior_tipping.index[0]
    laws = report.likelihood.alternatives.values() if report.likelihood else ()
    response = model.observed_RVs[0].name
    tried = [("likelihood", response, code, told.likelihood_probability.iloc[0]) for code in laws]
    scale = (
        told.prior_curves.loc[[0.5, 2.0], prior].sub(told.prior_probability[prior]).abs().idxmin()
    )
    result = pmi.prior_influence(idata, model, scale=scale, **QUIET)
    tried.append(("prior", prior, result.alternatives[prior], told.prior_probability[prior]))
    every = " ".join(repr(pmi.claim_influence(idata, model, **claim, max_cases=0, **QUIET)).split())
    if tipping := re.search(
        r"(?:falls to|reaches) \S+ with the prior on (\w+) \w+ to (.*?\))", every
    ):
        tried.append(("tipping width", *tipping.groups(), probability))
    for kind, variable, code, ours in tried:
        again = sample(name, rebuilt(ANALYSES[name], variable, code), random_seed=2, draws=4000)
        shown = code.partition("(")[0] if kind == "likelihood" else code
        row(
            name,
            kind,
            f"{variable}: {shown}",
            f"{ours:.3f}",
            f"{float((again['posterior'][quantity] > bound).mean()):.3f}",
        )


def wages(code=None):
    data = pmi.load_dataset("mroz")
    design = data[["age", "education", "youngkids", "experience"]]
    with pm.Model(coords={"term": design.columns}) as model:
        mu = pm.Normal("level", 0, 10) + (design - design.mean()).to_numpy() @ pm.Normal(
            "b", 0, 5, dims="term"
        )
        sigma, y = pm.HalfNormal("sigma", 10), data["wage"].to_numpy()
        if code:
            eval(code, NAMES | {"mu": mu, "sigma": sigma, "y": y, "lower": 0, "upper": None})
        else:
            pm.Censored("wage", pm.Normal.dist(mu, sigma), 0, None, observed=y)
    return model


def skewed_wages():
    idata = sample("", model := wages())
    result = pmi.likelihood_influence(idata, model, laws=["skew_t"], quantities=["b"], **QUIET)
    again = sample("", wages(result.alternatives["skew_t"]), draws=400, tune=400, chains=2)[
        "posterior"
    ]["b"]
    for j, term in enumerate(again["term"].values):
        ours = f"{result.estimates.values[0, j]:.3f} ± {result.sd.values[0, j]:.3f}"
        row(
            "mroz",
            "skew_t",
            term,
            ours,
            f"{float(again[..., j].mean()):.3f} ± {float(again[..., j].std()):.3f}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    heading("Analysis", "Change", "Of", "Ours", "Sampled again")
    for name in sys.argv[1:] or [
        "job_training",
        "vaccine_trials",
        "baseball",
        "sleep_heavy_tails",
        "mroz",
    ]:
        skewed_wages() if name == "mroz" else analysis(name)
