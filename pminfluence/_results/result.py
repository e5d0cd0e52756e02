"""What results share: a per-case table, the drivers, a check's line, and the wording of a move."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pminfluence._core.arrays import Array, largest
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note, warned
from pminfluence._core.wording import counted, listing, text_table, wrapped
from pminfluence._results.units import Units
from pminfluence._results.verdict import Verdict

# What every per-case result has.


@dataclass(frozen=True, eq=False)
class ResultTable:
    """The inner view of a result, for the plots and the report."""

    title: str
    units: Units
    columns: dict[str, Array]
    measure: str
    """The first column."""
    judged: str
    signed: bool
    intervals: pd.DataFrame | None = None
    """Of a deletion: each estimate, the unit of its moves, and the ends of its 95% interval."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CaseResult:
    """A measure for each case, with a verdict.

    Attributes
    ----------
    cutoff : float
    flagged : list
        The labels beyond the cutoff, most influential first.
    rule : str
        Where the cutoff comes from.
    p_value : DataArray or None
        With a calibrated cutoff, the chance that the model's own data have any case this large.
    n_failed : int
        The simulations that could not be refitted.
    caveats : tuple of str
        What was also issued as warnings.
    """

    cutoff: float
    flagged: list[Any]
    rule: str
    p_value: xr.DataArray | None
    n_failed: int
    caveats: tuple[str, ...]
    _title: str
    _units: Units
    _judged: str
    """The attribute on whose scale the cutoff is."""
    _intervals: pd.DataFrame | None = None

    _measures: ClassVar[tuple[str, ...]]
    _signed: ClassVar[bool] = False
    """Whether the first measure counts by its size, whatever its sign."""

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each case, and a column for each per-case attribute."""
        return pd.DataFrame(self._columns(), self._units.labels)

    def _columns(self) -> dict[str, Array]:
        present = {name: getattr(self, name) for name in (*self._measures, "p_value")}
        return {name: values.values for name, values in present.items() if values is not None}

    def _result_table(self) -> ResultTable:
        columns, measure = self._columns(), self._measures[0]
        return ResultTable(
            self._title, self._units, columns, measure, self._judged, self._signed, self._intervals
        )

    def _sizes(self) -> Array:
        values = getattr(self, self._judged).values
        return np.abs(values) if self._signed or self._judged == "direction" else values

    def _remarks(self) -> list[str]:
        return []

    def _verdict(self) -> str:
        if np.isnan(self.cutoff):
            return f"Flagged ({self.rule}): {listing(self.flagged, 12) or 'none'}."
        flagged = listing(self.flagged, 12) or "none"
        return f"Cutoff {self.cutoff:.4g} on {self._judged} ({self.rule}). Flagged: {flagged}."

    def __repr__(self) -> str:
        labels = self._units.labels
        top = largest(self._sizes(), min(max(5, len(self.flagged)), 10))
        table = pd.DataFrame({name: c[top] for name, c in self._columns().items()}, labels[top])
        table["flagged"] = labels[top].isin(self.flagged)
        heading = f"{self._title}, {counted(len(labels), self._units.noun)}"
        closing = [*self._remarks(), self._verdict(), *(f"Note: {c}" for c in self.caveats)]
        return "\n".join([wrapped(heading), "", text_table(table), "", *map(wrapped, closing)])


def common(
    title: str, units: Units, verdict: Verdict, judged: str, caveats: Iterable[Note] = ()
) -> dict[str, Any]:
    """The fields of CaseResult. The caveats are issued as warnings here."""
    p_values = verdict.p_values
    return {
        "cutoff": verdict.cutoff,
        "flagged": units.labels[verdict.order].tolist(),
        "rule": verdict.rule,
        "p_value": None if p_values is None else units.array(p_values, "p_value"),
        "n_failed": verdict.n_failed,
        "caveats": warned([*caveats, *verdict.caveats]),
        "_title": title,
        "_units": units,
        "_judged": "direction" if verdict.on_direction else judged,
    }


def result_table(result: object) -> ResultTable:
    if not isinstance(result, CaseResult):
        raise InputError(
            f"Expected a per-case result, such as local_influence returns, not "
            f"{type(result).__name__}."
        )
    return result._result_table()  # noqa: SLF001


def title_of(name: str, scheme: str = "", covariate: Any = None, **options: Any) -> str:
    """Such as "Local influence (covariate age, objective q)"."""

    def text(value: Any) -> str:
        return listing([value] if isinstance(value, str) else value)

    parts = [scheme.replace("_", " ")] if scheme else []
    if covariate is not None:
        parts[0] += f" {text(covariate)}"
    parts += [
        f"{key} {text(value)}"
        for key, value in options.items()
        if value is not None and not (isinstance(value, str) and value == "likelihood")
    ]
    return f"{name} ({', '.join(parts)})" if parts else name


def unit_direction(parts: Sequence[Array]) -> Array:
    """Of length 1, with its largest entry positive; or all zeros."""
    direction = parts[0] if len(parts) == 1 else np.linalg.norm(parts, axis=0)
    peak = direction[np.abs(direction).argmax()]
    if not peak:
        return np.zeros(len(direction))
    direction = direction / peak
    direction /= np.sqrt(np.einsum("n,n->", direction, direction))
    return direction


def shares(curvature: Array) -> Array:
    return curvature / (curvature.sum() or 1.0)


# The units whose removal moves an estimate far, alone or as a handful.

SEVERAL = 3.0
"""In standard errors: how far a handful must move an estimate. For a driver it is 1."""


@dataclass(frozen=True, eq=False)
class Drivers:
    positions: Array
    """Largest move first."""
    moves: Array
    """Drivers × the judged estimates, in standard errors; NaN where there is none without one."""
    n_refitted: int
    n_unsettled: int = 0
    """Units that may drive the fit too, for which there was no time."""


@dataclass(frozen=True, eq=False)
class Handful:
    positions: list[int]
    param: int
    move: float
    """NaN if there is no estimate without them."""


def handful_size(n_units: int) -> int:
    return int(np.clip(n_units // 10, 2, 5))


# A line of a report's checklist.

CHANGES, STEADY, UNCHECKED = "changes", "steady", "unchecked"


class Check(NamedTuple):
    status: str
    low: float
    high: float
    text: str


def as_table(checks: dict[str, Check]) -> pd.DataFrame:
    table = pd.DataFrame(
        list(checks.values()), pd.Index(list(checks), object, name="check"), Check._fields
    )
    return table.astype({"status": object, "low": float, "high": float, "text": object})


def unchecked(cause: object) -> Check:
    return Check(UNCHECKED, np.nan, np.nan, str(cause))


# An estimate with its 95% interval, and the one wording of its move.

_DIGITS = 3
"""Of an interval's width. Monte Carlo error reaches the last of them."""
_MOST_DECIMALS = 6
"""Numbers that need more are written with an exponent."""


class Interval(NamedTuple):
    """A posterior mean with its central interval, or an estimate with Wald's."""

    estimate: float
    low: float = np.nan
    high: float = np.nan

    @classmethod
    def wald(cls, estimate: float, error: float, level: float = 0.05) -> Self:
        half_width = float(-special.ndtri(level / 2) * error)
        return cls(float(estimate), float(estimate - half_width), float(estimate + half_width))

    @classmethod
    def in_summary(cls, row: pd.Series) -> Self:
        """From a quantity's row in a table of the posterior."""
        return cls(*row[["mean", "2.5%", "97.5%"]])

    @property
    def side(self) -> int:
        """Of 0, on which it lies whole; or 0 if it takes that in."""
        return int(self.low > 0) - int(self.high < 0)


def intervals_text(*intervals: Interval, error: float = 0.0) -> list[str]:
    """Such as "1.10 [-0.06, 2.27]", all to the same decimals, the last of which is the first that
    the error reaches. An unknown interval is left out.
    """
    widths = [width for _, low, high in intervals if 0 < (width := high - low) < np.inf]
    sizes = [abs(value) for interval in intervals for value in interval if np.isfinite(value)]
    magnitude = int(np.floor(np.log10(min(widths, default=max(sizes, default=1.0) or 1.0) / 2)))
    decimals = max(_DIGITS - 2 - magnitude, 0) + (magnitude == 0)
    place = int(np.floor(np.log10(error))) if error > 0 else -400
    decimals = min(decimals, max(-place, 0))

    def number(value: float) -> str:
        # Figures in the thousands with an error in the tens end in 0.
        value = round(value, -place) or value if error > 0 and np.isfinite(value) else value
        if value and (decimals > _MOST_DECIMALS or abs(value) >= 1e9):
            digits = np.log10(abs(value) or 1e-300) - magnitude + _DIGITS - 1
            return f"{value:.{int(np.clip(np.nan_to_num(digits), _DIGITS, 15))}g}"
        if value and not round(value, decimals):
            return f"{value:+.{decimals}f}" if error else f"{value:.1g}"
        return f"{value:.{decimals}f}"

    # An end that rounds to 0 must still show its side. An estimate need not.
    return [
        number(estimate if round(estimate, decimals) else 0.0)
        + (f" [{number(low)}, {number(high)}]" if high > low else "")
        for estimate, low, high in intervals
    ]


def from_to(before: Interval, after: Interval, error: float = 0.0) -> str:
    return "from {} to {}".format(*intervals_text(before, after, error=error))


def chance_text(probability: float, error: float = 0.0) -> str:
    """To two decimals, or three near the ends, as far as the error allows. Draws can't show that
    anything is certain.
    """
    decimals = 2 if 0.1 <= probability <= 0.85 or error >= 0.01 else 3
    least = 0.01 if error > 0.002 else 0.001
    if not least <= probability <= 1 - least:
        return f"over {1 - least}" if probability > 0.5 else f"under {least}"
    return f"{probability:.{1 if error >= 0.1 else decimals}f}"
