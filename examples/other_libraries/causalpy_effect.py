"""An effect in CausalPy: do deaths jump at 21, the legal drinking age in the United States?

The data are Carpenter and Dobkin's (2009), as CausalPy ships them. It needs: pip install causalpy
"""

import causalpy as cp

import pminfluence as pmi


def jump(draws):
    """Deaths per 100,000 person-years."""
    return (
        draws["beta"].sel(coeffs="treated[T.True]", drop=True).squeeze("treated_units", drop=True)
    )


def main() -> None:
    data = cp.load_data("drinking")[["agecell", "all"]].dropna()
    data = data.assign(age=data["agecell"] - 21, treated=data["agecell"] >= 21)
    sampling = {"random_seed": 1, "cores": 1, "progressbar": False}
    experiment = cp.RegressionDiscontinuity(
        data,
        formula="all ~ 1 + age + treated",
        running_variable_name="age",
        treatment_threshold=0,
        model=cp.pymc_models.LinearRegression(sample_kwargs=sampling),
    )
    options = {"quantities": {"jump": jump}, "claim": "jump > 5", "probability": 0.9}
    print(pmi.diagnose(experiment, **options, random_seed=1))


if __name__ == "__main__":
    main()
