"""A hierarchical Bambi model, judged school by school. Needs: pip install bambi"""

import bambi as bmb
import numpy as np
import pandas as pd

import pminfluence as pmi


def main() -> None:
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"school": np.repeat(list("ABCDEFGHIJKLMNOPQRST"), 10), "hours": rng.normal(10, 2, 200)}
    )
    slopes = np.where(data["school"] == "G", -0.8, 0.5)
    data["score"] = (
        np.repeat(rng.normal(50, 1, 20), 10) + slopes * (data["hours"] - 10) + rng.normal(size=200)
    )

    model = bmb.Model("score ~ hours + (1 | school)", data)
    idata = model.fit(random_seed=1, target_accept=0.9, progressbar=False)

    report = pmi.diagnose(model, idata, random_seed=1)
    print(report, end="\n\n")
    print(report.groups["school"].table.nlargest(3, "curvature").round(3))
    print("\nConclusion: with the schools' effects integrated out, school G moves the fit most.")
    print("More hours go with lower scores there, which pulls the slope down and sigma up.")


if __name__ == "__main__":
    main()
