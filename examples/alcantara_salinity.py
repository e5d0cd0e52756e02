"""Alcantara and Cysneiros: slash-elliptical errors for the salinity data (Tables 4 and 5)."""

from pathlib import Path

import numpy as np
import pandas as pd

import pminfluence as pmi

data = pmi.load_dataset("salinity")
families = {
    "normal": "normal",
    "t": "student_t(nu=3)",
    "slash-normal": "slash(normal, q=3)",
    "slash-t": "slash(student_t(nu=2), q=3)",
    "slash-CN": "slash(contaminated_normal(weight=0.5, ratio=4), q=5)",
    "slash-slash": "slash(slash(normal, q=6), q=3)",
}
fits, estimates, changes = {}, {}, {}
for name, family in families.items():
    fits[name] = fit = pmi.fit("salinity ~ lag + discharge", data, family)
    larger = pmi.fit("salinity ~ lag + trend + discharge", data, family)
    p_value = pmi.hypothesis_test(larger, "trend = 0").loc["likelihood_ratio", "p_value"]
    estimates[name] = {**fit.params.drop("sigma"), "phi": fit.params["sigma"] ** 2}
    estimates[name] |= {"BIC": fit.bic, "p of trend": p_value}
    change = pmi.percent_change(fit, [5, 16])
    changes[name] = {**change.drop("sigma"), "phi": (100 + change["sigma"]) ** 2 / 100 - 100}

print("Table 4", pd.DataFrame(estimates).T.round(2), sep="\n", end="\n\n")
print("Table 5: percent change without 5 and 16", pd.DataFrame(changes).T.round(1), sep="\n")
print("\nThe slash-t's shapes, by BIC")
print(pmi.profile_shape(fits["slash-t"], nu=[2, 3, 5], q=[3, 5]).round(2))
print("\nPrediction most open to discharge:", end=" ")
print(
    pmi.prediction_influence(fits["slash-t"], "covariate", covariate="discharge")
    .c_max.to_series()
    .idxmax()
)

Path("output").mkdir(exist_ok=True)
panels = {name: pmi.local_influence(fit) for name, fit in fits.items()}
pmi.plot_influence(panels).savefig("output/alcantara_curvature.png")
pmi.plot_envelope(pmi.envelope(fits["slash-t"], "standardized", random_seed=1)).savefig(
    "output/alcantara_envelope.png"
)
shifts = np.linspace(0, 10, 11)
moved = {name: pmi.contamination(fits[name], 16, shifts) for name in ("normal", "t", "slash-t")}
pmi.plot_contamination(moved).savefig("output/alcantara_contamination.png")

print("\nConclusion: trend is not needed. Cases 5 and 16 move every fit, the slash-t least.")
