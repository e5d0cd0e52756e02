"""What every per-case result has."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import largest
from pminfluence._core.errors import InputError
from pminfluence._core.layout import text_table, wrapped
from pminfluence._core.notes.note import Note, warned
from pminfluence._core.types import Array
from pminfluence._core.wording import counted, listing
from pminfluence._results.units import Units
from pminfluence._results.verdict import Verdict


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
