"""The response, with what is known of each case: its value, a limit, or an interval."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import named


class Kind(IntEnum):
    LEFT = -1
    NONE = 0
    RIGHT = 1
    INTERVAL = 2


@dataclass(frozen=True, eq=False)
class Response:
    values: Array
    """The observed value, the limit, or the interval's lower end."""
    kinds: Array
    widths: Array
    """0 for every case but an interval."""
    limits: tuple[Array, Array] | None
    """Every case's left and right limit, or None if they are known for censored cases only."""

    def take(self, rows: Array) -> "Response":
        limits = self.limits and (self.limits[0][rows], self.limits[1][rows])
        return Response(self.values[rows], self.kinds[rows], self.widths[rows], limits)

    @cached_property
    def counts(self) -> dict[Kind, int]:
        counts = {kind: int(np.count_nonzero(self.kinds == kind)) for kind in Kind}
        return {kind: count for kind, count in counts.items() if count}

    @property
    def is_censored(self) -> bool:
        return set(self.counts) != {Kind.NONE}

    def draw_limits(self, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.limits:
            return self.limits
        left = -_kaplan_meier_draws(-self.values - self.widths, self.kinds == Kind.LEFT, rng)
        right = _kaplan_meier_draws(self.values, self.kinds == Kind.RIGHT, rng)
        return left, right

    def censor(
        self, latent: Array, rng: np.random.Generator, rows: Array | slice = slice(None)
    ) -> "Response":
        """What this study would have recorded of those true values, of all cases or some rows."""
        left, right = self.draw_limits(rng)
        recorded = _at_limits(latent, left[rows], right[rows])
        if Kind.INTERVAL not in self.counts:
            return recorded
        # A case recorded as an interval falls in a cell of the grid that its own ends suggest.
        binned = (self.kinds[rows] == Kind.INTERVAL) & (recorded.kinds == Kind.NONE)
        widths, starts = np.where(binned, self.widths[rows], 0.0), self.values[rows]
        cells = np.floor((latent - starts) / np.where(binned, widths, 1.0))
        values = np.where(binned, starts + cells * widths, recorded.values)
        kinds = np.where(binned, Kind.INTERVAL, recorded.kinds).astype(np.int8)
        return Response(values, kinds, widths, None)

    def shifted(self, row: int, shift: float) -> "Response":
        """With one case's value moved, and its limits along with it."""
        move = np.zeros(len(self.values))
        move[row] = shift
        limits = self.limits and (self.limits[0] + move, self.limits[1] + move)
        return replace(self, values=self.values + move, limits=limits)


def _kaplan_meier_draws(values: Array, censored: Array, rng: np.random.Generator) -> Array:
    """Right limits: a censored case's own, and for the rest a draw beyond its value."""
    times, events = np.unique(values[censored], return_counts=True)
    if not len(times):
        return np.broadcast_to(np.inf, values.shape)
    at_risk = len(values) - np.searchsorted(np.sort(values), times)
    survival = np.append(1.0, np.cumprod(1 - events / at_risk))
    passed = np.searchsorted(times, values, side="right")
    target = survival[passed] * rng.random(len(values))
    drawn = np.maximum(np.searchsorted(-survival[1:], -target), passed)
    return np.where(censored, values, np.append(times, np.inf)[drawn])


def _at_limits(values: Array, left: Array, right: Array) -> Response:
    kinds = (values >= right).view(np.int8) - (values <= left).view(np.int8)
    no_widths = np.broadcast_to(0.0, values.shape)
    return Response(np.clip(values, left, right), kinds, no_widths, (left, right))


def response_at_limits(values: Array, left: Array, right: Array, labels: pd.Index) -> Response:
    if (crossed := left >= right).any():
        raise InputError(
            f"The left limit is not below the right limit in {named('row', labels[crossed])}. "
            "left= is the floor of what can be observed, and right= the ceiling."
        )
    return _at_limits(values, left, right)


def response_of_kinds(
    values: Array, kinds: Array, upper: Array | None, labels: pd.Index
) -> Response:
    is_interval = kinds == Kind.INTERVAL
    if not is_interval.any():
        return Response(values, kinds, np.broadcast_to(0.0, values.shape), None)
    if upper is None:
        raise InputError(
            f"The interval of {named('row', labels[is_interval])} has no upper end. "
            "Name the column that holds it with upper=."
        )
    if (wrong := is_interval & ~(upper >= values)).any():
        raise InputError(
            f"The interval's upper end is missing or below its lower end in "
            f"{named('row', labels[wrong])}. The response holds the lower end, and upper= the "
            "other."
        )
    open_below, open_above = is_interval & np.isneginf(values), is_interval & np.isposinf(upper)
    kinds = np.select(
        [open_below, open_above, is_interval & (upper == values)],
        [Kind.LEFT, Kind.RIGHT, Kind.NONE],
        kinds,
    ).astype(np.int8)
    values = np.where(open_below, upper, values)
    widths = np.subtract(upper, values, out=np.zeros(len(values)), where=kinds == Kind.INTERVAL)
    return Response(values, kinds, widths, None)
