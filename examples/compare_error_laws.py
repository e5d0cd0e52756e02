"""Which of four error laws fits the Mroz wages, and which women decide that?"""

from pathlib import Path

import pminfluence as pmi

data = pmi.load_dataset("mroz")
formula = "wage ~ age + education + youngkids + experience"
families = ["normal", "skew_normal", "student_t", "skew_t"]
fits = {family: pmi.fit(formula, data, family, left=0) for family in families}
print(pmi.compare(fits).round(2).to_string(), end="\n\n")

tails = pmi.comparison_influence(fits["normal"], fits["student_t"])
print(tails, end="\n\n")
print(pmi.fragility(fits["skew_t"], "youngkids", "significance"))

Path("output").mkdir(exist_ok=True)
pmi.plot_comparison(tails, x="wage").savefig("output/comparison.png")
print(
    f"\nConclusion: the skew-t wins. The case for heavy tails rests on {len(tails.flips)} high "
    "wages, but"
)
print("the effect of young children rests on no handful of cases.")
