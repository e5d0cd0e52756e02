"""Whether another error law explains the surprising cases, and what it does to the conclusions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes.note import quietly
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array
from pminfluence._fitting.fit_abilities import HasErrorLaw
from pminfluence._fitting.fitted import Fitted, criterion_of
from pminfluence._mode.calibration import flagged_without_refits
from pminfluence._results.units import Units

_CRITICAL = -special.ndtri(0.025)


@dataclass(frozen=True)
class Alternative:
    name: str
    bic: float
    n_flagged: int
    largest_move: float
    moved: str
    before: float
    after: float
    """Those three are of the coefficient that moves most."""
    changed: list[str]
    """The coefficients whose test at 5% comes out otherwise."""
    is_extreme: bool
    """A shape ran to the end of its range, or the errors have no mean."""


@dataclass(frozen=True, eq=False)
class Alternatives:
    fitted_bic: float
    tried: list[Alternative]
    """Best BIC first."""
    slow: list[str]
    failed: list[str]

    def table(self) -> pd.DataFrame:
        kinds = {"bic": float, "n_flagged": int, "largest_move": float}
        rows = [[getattr(alternative, column) for column in kinds] for alternative in self.tried]
        names = pd.Index(
            [alternative.name for alternative in self.tried], name="errors", dtype=object
        )
        return pd.DataFrame(rows, names, list(kinds)).astype(kinds)


def try_other_laws(
    fitted: Fitted, units: Units, level: float, rng: np.random.Generator, runner: Runner
) -> Alternatives | None:
    if not isinstance(fitted, HasErrorLaw):
        return None
    tried: list[Alternative] = []
    slow: list[str] = []
    failed: list[str] = []
    for name, other, is_slow in fitted.other_laws():
        if other is None:
            (slow if is_slow else failed).append(name)
            continue
        try:
            with quietly():
                flagged = flagged_without_refits(other, units, level, rng, runner)
                tried.append(_beside(fitted, other, name, len(flagged)))
        except (FitError, InputError):
            failed.append(name)
    return Alternatives(
        criterion_of(fitted, "bic"), sorted(tried, key=lambda x: x.bic), slow, failed
    )


def _beside(fitted: HasErrorLaw, other: HasErrorLaw, name: str, n_flagged: int) -> Alternative:
    before, after = fitted.mean_coefficients(), other.mean_coefficients().to_numpy()
    errors = fitted.se[before.index].to_numpy()
    moves = np.abs(after - before.to_numpy()) / np.where(errors > 0, errors, np.inf)
    differs = (_tests(fitted) != _tests(other)) & (before.index != "Intercept")
    j = int(moves.argmax())
    return Alternative(
        name=name,
        bic=criterion_of(other, "bic"),
        n_flagged=n_flagged,
        largest_move=float(moves[j]),
        moved=before.index[j],
        before=float(before.iloc[j]),
        after=float(after[j]),
        is_extreme=bool(other.estimate.held.any()) or not np.isfinite(other.predict()).all(),
        changed=before.index[differs].tolist(),
    )


def _tests(fitted: Fitted) -> Array:
    """Each coefficient's sign, or 0 where it is not significant."""
    names = list(fitted.parameter_groups()["coefficients"])
    values, errors = fitted.params[names].to_numpy(), fitted.se[names].to_numpy()
    return np.sign(values) * (np.abs(values) > _CRITICAL * errors)
