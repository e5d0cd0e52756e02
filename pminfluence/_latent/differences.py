"""An objective whose cases depend on each other, and whose terms are differentiated by steps.

A unit's term is its log-density given all the others, and a weight of 0 deletes it. The steps are
central, along axes that are a thousandth of a standard error long.
"""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from pminfluence._core.arrays import Array
from pminfluence._fitting.objective import Dependent, Irregular, Perturbable, Perturbation

STEP = 1e-3
"""In standard errors. A central difference then errs by 1e-6, and so does its rounding."""
_MOST_KEPT = 5
"""Sets of scores: enough for the cases and each grouping of a report."""


class Differenced(Dependent, Perturbable, Irregular):
    axes: Array
    refinement: Any = None
    """What `ready_for` has chosen, if it has a choice."""
    _clusters: Array | None = None
    _kept: dict[Any, Any]

    @abstractmethod
    def logliks(self, points: Array) -> Array: ...

    @abstractmethod
    def means_at(self, points: Array) -> Array: ...

    def changed(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.update(changes, _kept={})
        return other

    def reweighted(self, weights: Array) -> Self:
        return self.changed(weights=weights)

    def by_clusters(self, codes: Array) -> Self:
        other = self.changed(_clusters=codes)
        other.__dict__["_kept"] = self._kept
        return other

    def ready_for(self, points: Array) -> Self:
        return self

    @property
    def may_be_held(self) -> Array:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def loglik(self, point: Array) -> float:
        return float(self.logliks(point[None])[0])

    def _ends(self, point: Array) -> Array:
        return point + np.stack([self.axes, -self.axes], axis=1).reshape(-1, self.size)

    def _gradients_from_axes(self, ends: Array) -> Array:
        """From values at the 2k ends of the axes (… × 2k × m), their gradients (… × k × m)."""
        return np.linalg.inv(self.axes) @ (ends[..., ::2, :] - ends[..., 1::2, :]) / 2

    def delta(self, point: Array, perturbation: Perturbation, left: Array) -> Array:
        if perturbation.scheme != "case_weight":
            return left @ self._gradients_from_axes(
                self.omega_gradient(self._ends(point), perturbation)
            )
        if (key := _scores_key(point, self._clusters)) not in self._kept:
            self.keep_scores(point, self._clusters, self._unit_scores(point))
        return left @ self._kept[key]

    def keep_scores(self, point: Array, codes: Array | None, scores: Array) -> None:
        if len(self._kept) > _MOST_KEPT:
            self._kept.clear()
        self._kept[_scores_key(point, codes)] = scores

    def unit_logliks(self, points: Array, clusterings: Sequence[Array | None]) -> list[Array]:
        """The terms of several kinds of unit: the clusters with those codes, or else the cases."""
        kinds = [self if codes is None else self.by_clusters(codes) for codes in clusterings]
        return [clusters.case_logliks(points) for clusters in kinds]

    def _unit_scores(self, point: Array) -> Array:
        return self._gradients_from_axes(self.case_logliks(self._ends(point)))

    def means(self, point: Array) -> Array:
        return self.means_at(point[None])[0]

    def mean_gradient(self, point: Array, left: Array, component: int | None = None) -> Array:
        return left @ self._gradients_from_axes(self.means_at(self._ends(point)))

    def axes_for(self, information: Array, apart: Array | None = None) -> Array:
        """Whitened, but for the coordinates that are marked or too loose."""
        with np.errstate(all="ignore"):
            spreads = np.abs(np.diag(information)) ** -0.5
        lengths = np.where(np.isfinite(spreads), STEP * spreads, np.linalg.norm(self.axes, axis=0))
        is_loose = ~self.is_linear & ~(spreads < 1)
        axes = np.diag(np.where(is_loose, STEP, lengths))
        if apart is not None and (free := ~apart & ~is_loose).any():
            root = np.linalg.inv(np.linalg.cholesky(information[free][:, free]))
            axes[np.ix_(free, free)] = STEP * root
        return axes

    def with_axes(self, information: Array, apart: Array | None = None) -> Self:
        return self.changed(axes=self.axes_for(information, apart))


def _scores_key(point: Array, codes: Array | None) -> tuple[bytes, bytes | None]:
    return point.tobytes(), None if codes is None else codes.tobytes()
