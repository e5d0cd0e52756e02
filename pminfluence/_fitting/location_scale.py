"""An optional ability of an objective: each response is a location plus a scaled error."""

from abc import abstractmethod
from typing import Any

from pminfluence._data.censoring import Response
from pminfluence._fitting.objective import Objective, only_for_regressions
from pminfluence._types import Array


class LocationScale(Objective):
    """What residuals are made from."""

    response: Response

    @abstractmethod
    def means(self, point: Array) -> Array: ...

    @abstractmethod
    def standardized(self, point: Array) -> Array: ...

    @abstractmethod
    def log_tails(self, point: Array, ends: Any = 0.0) -> tuple[Array, Array]: ...

    @abstractmethod
    def location_scores(self, point: Array) -> Array: ...

    @abstractmethod
    def hat_values(self, point: Array | None = None) -> Array: ...


def as_location_scale(objective: Objective, need: str, otherwise: str) -> LocationScale:
    if not isinstance(objective, LocationScale):
        raise only_for_regressions(need, otherwise)
    return objective
