"""An optional ability of an objective: each response is a location plus a scaled error."""

from abc import abstractmethod
from typing import Any

import numpy as np

from pminfluence._core.types import Array
from pminfluence._data.censoring import Kind, Response
from pminfluence._fitting.objective import Objective, only_for_regressions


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

    def recorded_tails(self, points: Array) -> Array | None:
        kinds, widths = self.response.kinds, self.response.widths
        tails = np.stack([self.log_tails(point) for point in points], axis=1)
        if widths.any():
            tails[0] = [self.log_tails(point, widths)[0] for point in points]
        return np.where(np.stack([kinds == Kind.RIGHT, kinds == Kind.LEFT])[:, None], 0.0, tails)


def as_location_scale(objective: Objective, need: str, otherwise: str) -> LocationScale:
    if not isinstance(objective, LocationScale):
        raise only_for_regressions(need, otherwise)
    return objective
