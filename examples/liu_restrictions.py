"""Liu, Leiva, Ma and Welsh: exact restrictions (cable TV), and two scales as well (R&D)."""

import pminfluence as pmi


def show_top_cases(fit: pmi.Fit, covariates: list[str]) -> None:
    for scheme in ("scale", "response", "covariate"):
        covariate = covariates if scheme == "covariate" else None
        for objective in ("lagrangian", "likelihood"):
            result = pmi.local_influence(fit, scheme, covariate=covariate, objective=objective)
            top = result.to_dataframe()["curvature"].nlargest(4).round(2).to_dict()
            print(f"{scheme:9} {objective:10} {top}")
    along = pmi.local_influence(
        fit, "scale", objective="lagrangian", cutoff=pmi.cutoffs.Direction()
    )
    print("Beyond 2/√n in the scale scheme's direction:", along.flagged, end="\n\n")
    print(pmi.case_deletion(fit, method="exact", cutoff=pmi.cutoffs.TimesMean(2)), end="\n\n")


cable = pmi.fit(
    "np.sqrt(sub) ~ home + income + inst + svc + tv + air",
    pmi.load_dataset("cabletv"),
    restrictions="income = 0, inst = 0, svc = 0, tv = 0",
)
print(cable, end="\n\n")
show_top_cases(cable, ["home", "air"])

firms = pmi.fit(
    "rdintens ~ sales + profmarg",
    pmi.load_dataset("rdchem"),
    restrictions="sales = 5e-5",
    scale_by="size",
)
print(firms, end="\n\n")
print(
    f"Goldfeld–Quandt by sales: p = {pmi.goldfeld_quandt(firms, 'sales').p_value:.4f}", end="\n\n"
)
show_top_cases(firms, ["sales", "profmarg"])

print("Conclusion: markets 1 and 14 drive the cable TV fit. Large firms vary more than small ones,")
print("and firm 1, with the highest R&D intensity, is the most influential.")
