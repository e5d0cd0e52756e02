"""What a report is about: the order in which quantities matter to the analysis."""

from collections.abc import Collection
from enum import IntEnum

import numpy as np
import pandas as pd

from pminfluence._core.types import Array
from pminfluence._fitting.fitted import Fitted
from pminfluence._posterior.quantities import Quantities


class Rank(IntEnum):
    ASKED = 0
    """Named by the user: in a claim, in `quantities=`, or as a `Deterministic`."""
    COEFFICIENT = 1
    OTHER = 2
    """An intercept beside slopes, or a bounded parameter such as the groups' spread."""
    ERROR_LAW = 3
    """A scale or a shape of the response's law, which doesn't enter its mean."""


def ranks_in_fit(fitted: Fitted, names: pd.Index) -> Array:
    coefficients = [*fitted.parameter_groups()["coefficients"], *names.difference(fitted.names)]
    return _ranks(names, coefficients, fitted.error_parameters())


def ranks_in_posterior(judged: Quantities, is_chosen: bool, claimed: Collection[str]) -> Array:
    names, posterior = pd.Index(judged.names), judged.posterior
    if is_chosen:
        return np.full(len(names), Rank.ASKED)
    if (sampled := posterior.sampled) is None:
        ranks = _ranks(names, names, [])
    else:
        model = sampled.observed_model
        ranks = _ranks(names, model.coefficients(), model.error_parameters())
        is_derived = ~names.isin(posterior.names) & names.isin(sampled.usual_variables(False)[1])
        ranks[is_derived & (ranks != Rank.ERROR_LAW) & ~_are_intercepts(names)] = Rank.ASKED
    return np.where(names.isin(claimed), Rank.ASKED, ranks)


def _are_intercepts(names: pd.Index) -> Array:
    return names.isin(["Intercept", "Intercept_centered"])


def _ranks(names: pd.Index, coefficients: Collection[str], of_errors: Collection[str]) -> Array:
    is_of_errors = names.isin(of_errors)
    # In a model of volatility they are the subject.
    is_of_errors &= not is_of_errors.all()
    is_coefficient = names.isin(coefficients) & ~is_of_errors
    if (slopes := is_coefficient & ~_are_intercepts(names)).any():
        is_coefficient = slopes
    return np.select([is_coefficient, is_of_errors], [Rank.COEFFICIENT, Rank.ERROR_LAW], Rank.OTHER)


def foremost(ranks: Array, sizes: Array, bar: float = 1.0) -> int:
    """Of the quantities that reach the bar, the one that matters most; or else the largest."""
    sizes = np.nan_to_num(sizes)
    if not (reaches := sizes >= bar).any():
        return int(sizes.argmax())
    ranks = ranks[: len(sizes)]
    return int(np.where(reaches & (ranks == ranks[reaches].min()), sizes, -1.0).argmax())
