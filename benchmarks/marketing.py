"""python benchmarks/marketing.py: each channel's return by `contrast`, and by PyMC-Marketing.

It needs that library, which is no dependency.
"""

import numpy as np
import pandas as pd
from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

import pminfluence as pmi

CHANNELS = ["tv", "search"]


def fitted(n_weeks: int = 104) -> tuple[MMM, pd.DataFrame]:
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.gamma(2, 50, (n_weeks, 2)), columns=CHANNELS)
    data["week"] = pd.date_range("2024-01-01", periods=n_weeks, freq="W-MON")
    carried = data[CHANNELS].ewm(alpha=0.6).mean()
    sales = 2000 + np.tanh(carried / 200) @ [900, 400] + rng.normal(0, 60, n_weeks)
    model = MMM(
        date_column="week",
        channel_columns=CHANNELS,
        adstock=GeometricAdstock(l_max=6),
        saturation=LogisticSaturation(),
        yearly_seasonality=1,
    )
    model.fit(data, sales.rename("y"), chains=2, cores=1, random_seed=1, progressbar=False)
    return model, data


def main() -> None:
    model, data = fitted()
    theirs = model.incrementality.contribution_over_spend(frequency="all_time")
    scale = float(model.idata["constant_data"]["target_scale"])
    for j, channel in enumerate(CHANNELS):
        spent = pmi.contrast("channel_data", lambda x, j=j: x * (np.arange(2) != j), lambda x: x)
        report = pmi.diagnose(model, quantities={"sales": spent}, at_mode=False, random_seed=1)
        mean = report.estimates_without(report.table.index[0])["with"].item()
        ours = mean * scale / data[channel].mean()
        print(f"{channel}: {ours:.4f}, against {float(theirs.sel(channel=channel).mean()):.4f}")
    print(report)


if __name__ == "__main__":
    main()
