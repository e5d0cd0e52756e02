"""A fit's table of estimates."""

import numpy as np
import pandas as pd
from scipy import special

from pminfluence._core.layout import text_table, wrapped
from pminfluence._core.notes.note import worded
from pminfluence._core.wording import printable
from pminfluence._fitting.fit_abilities import HasDesign
from pminfluence._fitting.fitted import Fitted, criterion_of


class Summary(pd.DataFrame):
    """Columns ``estimate``, ``se``, ``z``, ``p_value`` and ``note``, with the rest in ``attrs``."""

    def __repr__(self) -> str:
        table = self.drop(columns=[] if self["note"].any() else "note")
        lines = [*map(wrapped, self.attrs["description"]), "", text_table(table, blank=True)]
        if (multipliers := self.attrs.get("lagrange_multipliers")) is not None:
            frame = pd.Series(multipliers, name="Lagrange multiplier").rename_axis("restriction")
            lines += ["", text_table(frame.to_frame())]
        if "unbiased_variance" in self.attrs:
            lines += ["", f"Unbiased variance {self.attrs['unbiased_variance']:.6g}"]
        if self.attrs["caveats"]:
            lines += ["", *(wrapped(f"Note: {caveat}") for caveat in self.attrs["caveats"])]
        return "\n".join(lines)

    def _repr_html_(self) -> None:
        """None, so that a notebook shows the whole text and not only the table."""


def summarize(fit: Fitted) -> Summary:
    params, se = fit.params, fit.se
    estimate = fit.estimate
    # Zero is no hypothesis for a scale or a tail shape.
    tested = params.index.isin(fit.parameter_groups()["coefficients"]) & (se > 0)
    z = (params / se.where(tested)).to_numpy()
    held = (estimate.jacobian * estimate.held).any(axis=1)
    summary = Summary(
        {
            "estimate": params,
            "se": se,
            "z": z,
            "p_value": 2 * special.ndtr(-np.abs(z)),
            "note": np.select([se > 0, held], ["", "held"], "fixed"),
        }
    )
    aic, bic = criterion_of(fit, "aic"), criterion_of(fit, "bic")
    criteria = f"log-likelihood {fit.loglik:.3f}, AIC {aic:.2f}, BIC {bic:.2f}"
    summary.attrs = {
        "description": [*map(printable, fit.description()), criteria],
        "caveats": list(worded(fit.caveats)),
        **(fit.restriction_details() if isinstance(fit, HasDesign) else {}),
    }
    return summary
