"""A channel's return in PyMC-Marketing: does radio pay for itself, or is that one week's doing?

The data are simulated. Radio truly returns 0.6 for each unit spent, but its one large campaign ran
in the week of a sale that the model knows nothing of. It needs: pip install pymc-marketing
"""

import numpy as np
import pandas as pd
from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

import pminfluence as pmi

SALE = 70


def weeks() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    tv, radio = rng.gamma(2, 20, 104), rng.gamma(2, 5, 104)
    radio[SALE] = 80
    sales = 300 + 150 * np.tanh(tv / 80) + 0.6 * radio + rng.normal(0, 15, 104)
    sales[SALE] += 130
    dates = pd.date_range("2023-01-02", periods=104, freq="W-MON")
    return pd.DataFrame({"date": dates, "tv": tv, "radio": radio, "y": sales})


def main() -> None:
    data = weeks()
    mmm = MMM(
        date_column="date",
        channel_columns=["tv", "radio"],
        adstock=GeometricAdstock(l_max=4),
        saturation=LogisticSaturation(),
    )
    sampling = {"chains": 4, "cores": 1, "target_accept": 0.9, "progressbar": False}
    mmm.fit(data.drop(columns="y"), data["y"], random_seed=1, **sampling)

    def radio_return(draws):
        # The model sees the sales divided by their largest value.
        gained = draws["channel_contribution"].sel(channel="radio", drop=True).sum("date")
        return gained * data["y"].max() / data["radio"].sum()

    options = {"quantities": {"radio_return": radio_return}, "claim": "radio_return > 1"}
    print(pmi.diagnose(mmm, **options, probability=0.9, at_mode=False, random_seed=1))


if __name__ == "__main__":
    main()
