"""Local influence on predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core.arrays import gram_of
from pminfluence._core.errors import InputError
from pminfluence._core.notes import influence_notes
from pminfluence._core.notes.note import quietly
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import HasDesign
from pminfluence._fitting.objective import only_for_regressions, perturbable
from pminfluence._fitting.observed import components_of, perturbations_of
from pminfluence._results.result import CaseResult, common, title_of
from pminfluence._results.units import units_of
from pminfluence._results.verdict import Cutoff, as_rule, judge
from pminfluence.cutoffs import MeanPlusSD


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictionInfluence(CaseResult):
    """What ``prediction_influence`` returns.

    Attributes
    ----------
    own : DataArray
        The size of a case's own entry in the unit perturbation that moves its prediction most.
    c_max : DataArray
        The squared slope of its prediction in that direction.
    directions : DataArray or None
        With ``at=``, the unit perturbation that raises each new row's prediction most
        (row × case).
    """

    own: xr.DataArray
    c_max: xr.DataArray
    directions: xr.DataArray | None

    _measures = ("own", "c_max")


@keeps_settings
def prediction_influence(
    fit: Fit,
    scheme: str = "response",
    *,
    covariate: str | Sequence[str] | None = None,
    at: Any = None,
    cutoff: Cutoff = None,
) -> PredictionInfluence:
    """Which cases move the predicted means (Thomas and Cook 1990).

    Parameters
    ----------
    fit : Fit
    scheme, covariate
        As for ``local_influence``.
    at : DataFrame, optional
        New rows, for whose predictions ``directions`` is given.
    cutoff : float, str or rule from ``pmi.cutoffs``, default ``MeanPlusSD(3.5)``
        On the scale of ``own``.

    Returns
    -------
    PredictionInfluence

    References
    ----------
    Thomas and Cook (1990). Assessing influence on predictions from generalized linear models.
    Technometrics 32.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.prediction_influence(fit, "case_weight").flagged
    [16]
    """
    fitted = fitted_of(fit)
    if len(components_of(fitted)) > 1:
        raise InputError("prediction_influence needs one response for each case. Use leverage.")
    if fitted.is_dependent:
        raise InputError(
            "prediction_influence follows a case through the parameters alone, and would miss what "
            "it does through its group or its neighbours. With dependent cases, use leverage."
        )
    rule, units, estimate = as_rule(cutoff, MeanPlusSD()), units_of(fitted), fitted.estimate
    factors = [estimate.whitened_delta(p) for p in perturbations_of(fitted, scheme, covariate)]
    directions = None
    with quietly() as caveats:
        means = perturbable(estimate.objective).mean_gradient(estimate.point, estimate.root)
        if at is not None:
            if not isinstance(fitted, HasDesign):
                raise only_for_regressions("at=", "leave it out")
            rows, _, gradients = fitted.means_at(at)
            first_derivatives = _length(
                [gradients @ estimate.root.T @ factor for factor in factors]
            )
            first_derivatives = _ratio(
                first_derivatives, np.linalg.norm(first_derivatives, axis=1, keepdims=True)
            )
            directions = units.array(first_derivatives.T, "directions", row=rows.rename("row")).T
    gram = np.sum([gram_of(factor) for factor in factors], axis=0)
    c_max = np.maximum(np.einsum("kn,kn->n", gram @ means, means), 0.0)
    on_itself = np.abs(_length([np.einsum("kn,kn->n", means, factor) for factor in factors]))
    on_itself = _ratio(on_itself, np.sqrt(c_max))
    if not gram.any():
        caveats.append(influence_notes.nothing_moves())
    title = title_of("Influence on predictions", scheme, covariate)
    return PredictionInfluence(
        own=units.array(on_itself, "own"),
        c_max=units.array(c_max, "c_max"),
        directions=directions,
        **common(title, units, judge(rule, on_itself, units.counted), "own", caveats),
    )


def _length(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.linalg.norm(parts, axis=0)


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, 1.0)
