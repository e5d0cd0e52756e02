"""Oliveira, Oliveira and Lachos: four censored regressions of the Mroz wages (Table 3)."""

from pathlib import Path

import numpy as np
import pandas as pd

import pminfluence as pmi

data = pmi.load_dataset("mroz")
formula = "wage ~ age + education + youngkids + experience"
families = ["normal", "skew_normal", "student_t(nu=3.4)", "skew_t(nu=2.1)"]
fits = {family: pmi.fit(formula, data, family, left=0) for family in families}

columns = {}
for family, fit in fits.items():
    # The paper gives empirical errors and σ², and counts ν although it holds it fixed.
    estimates, errors = fit.params, pd.Series(np.sqrt(np.diag(fit.cov("empirical"))), fit.se.index)
    errors["sigma"] *= 2 * estimates["sigma"]
    estimates["sigma"] **= 2
    cells = {name: f"{estimates[name]:.3f} ({errors[name]:.3f})" for name in estimates.index}
    aic = fit.aic + 2 * ("nu" in family)
    columns[family] = {"loglik": f"{fit.loglik:.3f}", "AIC": f"{aic:.2f}", **cells}
print(pd.DataFrame(columns).rename({"sigma": "sigma²"}).fillna("").to_string(), end="\n\n")

influence = {family: pmi.local_influence(fit, objective="q") for family, fit in fits.items()}
for family, result in influence.items():
    print(f"{family}: largest M(0) {result.conformal.max():.3f}, flagged {result.flagged}")

Path("output").mkdir(exist_ok=True)
pmi.plot_influence(influence, "conformal", figure_kwargs={"sharey": True}).savefig(
    "output/oliveira_index.png"
)
pmi.plot_weights(fits["skew_t(nu=2.1)"]).savefig("output/oliveira_weights.png")

print("\nConclusion: the skew-t fits best. Under light tails five high wages hold most of the")
print("influence; heavy tails give them small weights, and then no case dominates.")
