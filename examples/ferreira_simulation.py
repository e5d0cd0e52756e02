"""Ferreira, Vilca and Bolfarine: a skew-normal line, with case 58 raised or lowered."""

from pathlib import Path

import pandas as pd

import pminfluence as pmi

# Simulated with intercept 5, slope 1, σ² = 0.1 and δ = 1.
data = pmi.load_dataset("skewsim")
fits = {
    y: pmi.fit(f"{y} ~ x", data, "sahu_skew_normal", method="em")
    for y in ("clean", "raised", "lowered")
}
print(pd.DataFrame({name: fit.params for name, fit in fits.items()}).round(3), end="\n\n")

panels = {}
for name in ("raised", "lowered"):
    for scheme in ("case_weight", "response", "covariate"):
        result = pmi.local_influence(
            fits[name],
            scheme,
            covariate="x" if scheme == "covariate" else None,
            objective="q",
            cutoff=pmi.cutoffs.MeanPlusSD(3),
        )
        panels[f"{name}, {scheme}"] = result
        print(f"{name}, {scheme}: flagged {result.flagged}")

Path("output").mkdir(exist_ok=True)
pmi.plot_influence(panels, "conformal").savefig("output/ferreira_index.png")
print(
    "\nConclusion: lowered into the short tail, case 58 changes the slant, and every scheme finds"
)
print("it. Raised into the long tail it moves little, and case weights don't flag it.")
