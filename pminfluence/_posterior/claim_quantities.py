"""A claim as two quantities of the posterior: its margin, and whether it is true."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core.errors import InputError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data.posterior_trees import variables_in
from pminfluence._models.variables import derived_names
from pminfluence._posterior.claim_text import Term, parse_claim
from pminfluence._posterior.monte_carlo import mean_error
from pminfluence._posterior.quantities import Choice, Quantities, quantities_of
from pminfluence._posterior.reading import Posterior

MARGIN, PROBABILITY = 0, 1
"""The quantities' places. The second is 1 where the claim is true, so its mean is that."""
_WIDEST = 0.5
"""An indicator's largest s.d. It is the unit of its moves, for its own may be 0."""
_FEW = 20
"""Draws on one side of an indicator. With fewer, its covariance with the cases is mostly noise."""
_FEW_VALUES = 0.1
"""A margin with fewer distinct values than this share of the draws has no smooth quantile."""


@dataclass(frozen=True, eq=False)
class Claim:
    text: str
    required: float
    quantities: Quantities
    has_margin: bool
    """If not, the first quantity is the indicator less the required probability."""

    @property
    def baseline(self) -> float:
        return float(self.quantities.means[PROBABILITY])

    @property
    def holds(self) -> bool:
        return self.baseline >= self.required

    def caveats(self) -> list[Note]:
        indicator, found = self.quantities.values[:, [PROBABILITY]], []
        (error,) = mean_error(indicator.reshape(self.quantities.posterior.n_chains, -1, 1))
        if abs(self.baseline - self.required) < 2 * error:
            found.append(posterior_notes.claim_at_its_bar(float(error)))
        if not self.has_margin and min(self.baseline, 1 - self.baseline) * len(indicator) < _FEW:
            found.append(posterior_notes.claim_without_margin())
        return found


def read_claim(posterior: Posterior, claim: Any, quantities: Choice, required: float) -> Claim:
    if isinstance(claim, str):
        text, (parts, margin) = claim.strip(), _of_text(posterior, claim, quantities)
    elif callable(claim):
        name = getattr(claim, "__name__", "")
        text, parts = name if name.isidentifier() else "the claim", _one(posterior, "claim", claim)
        margin = _first_column
    else:
        raise InputError(
            "claim takes text such as 'b > 0', or a function of the posterior such as "
            f"lambda draws: draws['b'] > 0, not {type(claim).__name__}."
        )
    with np.errstate(all="ignore"):
        margins = margin(parts.values)
    if np.isnan(margins).any():
        raise InputError(
            f"The claim {quoted([text])} is neither true nor false at some draws, as with the log "
            "of a negative number. Write it in a way that is defined for all."
        )
    has_margin = len(np.unique(margins)) > _FEW_VALUES * len(margins)
    low, middle, high = np.quantile(np.clip(margins, -1e150, 1e150), [0.25, 0.5, 0.75])
    reach = abs(middle) + 5 * (high - low) or 1.0

    def columns(values: Array) -> Array:
        with np.errstate(all="ignore"):
            found = np.nan_to_num(margin(values), nan=0.0)
            # Nearly linear over the draws, but a ratio's heavy tails can't swamp the covariances.
            guide = np.arcsinh(np.clip(found / reach, -1e6, 1e6))
        return np.column_stack([guide if has_margin else (found > 0) - required, found > 0])

    def read(drawn: xr.Dataset) -> tuple[list[str], Array]:
        return names, columns(np.hstack([part(drawn)[1] for part in parts.readers], dtype=float))

    names, least = ["margin", "probability"], np.array([0.0 if has_margin else _WIDEST, _WIDEST])
    judged = Quantities(posterior, names, columns(parts.values), [read], parts.names, least)
    return Claim(text, required, judged, has_margin)


def _first_column(values: Array) -> Array:
    return values[:, 0]


def _of_text(posterior: Posterior, text: str, quantities: Choice) -> tuple[Quantities, Term]:
    functions = quantities if isinstance(quantities, Mapping) else {}
    variables = [*variables_in(posterior.tree, "posterior"), *functions]
    if posterior.sampled:
        variables += [name.partition("[")[0] for name in posterior.names]
        variables += derived_names(posterior.sampled.model.graph)
    parsed = parse_claim(text, set(map(str, variables)))
    parts = [
        _one(posterior, name, functions.get(name) or functions.get(name.partition("[")[0]))
        for name in parsed.names
    ]
    values = np.hstack([part.values for part in parts])
    readers = [read for part in parts for read in part.readers]
    with np.errstate(all="ignore"):
        return Quantities(posterior, parsed.names, values, readers), parsed.margin(values)


def _one(posterior: Posterior, name: str, function: Any) -> Quantities:
    """One number for each draw. Its labels may be written with quotes, or without spaces."""
    variable, _, labels = name.partition("[")
    if function is None:
        cells = [label.strip().strip("'\"") for label in labels[:-1].split(",")]
        tidy = f"{variable}[{', '.join(cells)}]" if labels else name
        is_known = name in posterior.names or name in variables_in(posterior.tree, "posterior")
        found = quantities_of(posterior, [name if is_known else tidy])
    else:
        found = quantities_of(posterior, {variable: function})
        if labels and name in found.names:
            (read,), place = found.readers, [found.names.index(name)]
            readers = [lambda drawn: ([name], read(drawn)[1][:, place])]
            found = Quantities(posterior, [name], found.values[:, place], readers)
    if len(found.names) > 1 or (function and labels and found.names != [name]):
        raise InputError(
            f"A claim needs one number for each draw, and {quoted([name])} is not one. Its "
            f"elements are {quoted(found.names)}."
        )
    return found
