"""A hand-written PyMC model: a Poisson regression of counts, one of them mistyped."""

import numpy as np
import pymc as pm

import pminfluence as pmi


def main() -> None:
    rng = np.random.default_rng(1)
    dose = rng.uniform(0, 2, 60)
    counts = rng.poisson(np.exp(1 + 0.8 * dose))
    counts[17] *= 5

    with pm.Model(coords={"plate": [f"plate {i}" for i in range(60)]}) as model:
        x = pm.Data("dose", dose, dims="plate")
        rate = pm.math.exp(pm.Normal("intercept", 0, 3) + pm.Normal("slope", 0, 3) * x)
        pm.Poisson("count", rate, observed=counts, dims="plate")
        idata = pm.sample(random_seed=1, progressbar=False)

    print(pmi.diagnose(model, idata, random_seed=1), end="\n\n")
    print(pmi.local_influence(pmi.fit_model(model), "covariate", covariate="dose"))
    print("\nConclusion: plate 17, whose count was multiplied by five, stands out in both views.")


if __name__ == "__main__":
    main()
