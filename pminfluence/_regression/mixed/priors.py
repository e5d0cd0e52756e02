"""The priors of the effects' standard deviations and correlations.

The defaults vanish at a variance of 0 and at a correlation of ±1, so the mode is never there: a
Gamma with shape 2 (Chung et al. 2013), and an LKJ with shape 2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data.group_terms import GroupTerm
from pminfluence._fitting.objective import Derivatives
from pminfluence._regression.log_prior import LogPrior, Prior, PriorTerm
from pminfluence._regression.mixed.covariances import Covariances
from pminfluence._regression.priors import Priors, into_support

_WIDTH = 1.25
"""The Gamma's scale, over the standard deviation with which an effect explains all residuals."""


def with_effects(priors: Priors, terms: Sequence[GroupTerm], covariances: Covariances) -> Priors:
    defaults = {}
    for term, covariance in zip(terms, covariances.terms):
        for name, size in zip(term.names, np.linalg.norm(covariance.axes, axis=1)):
            defaults[name] = Prior("Gamma", (("alpha", 2.0), ("beta", 1 / (_WIDTH * size))))
        given = [name for name in term.names[covariance.width :] if name in priors.by_name]
        if given and covariance.width > 2:
            raise InputError(
                f"The correlation {quoted(given)} can't have a prior of its own, because those of "
                "three effects or more constrain each other. Leave it out, for an LKJ prior."
            )
    return replace(priors, by_name=defaults | priors.by_name)


@dataclass(frozen=True, eq=False)
class MixedPrior:
    """On the natural scale, with no Jacobian."""

    fixed: LogPrior
    covariances: Covariances
    on_covariances: LogPrior
    """On those of the covariances' parameters that `has_own` marks."""
    has_prior: Array

    @classmethod
    def of(
        cls, fixed: LogPrior, priors: Priors, names: Sequence[str], covariances: Covariances
    ) -> "MixedPrior":
        chosen = [name for name in names if name in priors.by_name]
        axes = np.eye(len(chosen))
        chosen_terms = tuple(
            PriorTerm(priors.by_name[name], 0.0, axis) for name, axis in zip(chosen, axes)
        )
        return cls(fixed, covariances, LogPrior(chosen_terms), np.isin(names, chosen))

    def into_support(self, starts: Array) -> Array:
        fixed, covariances = np.split(starts, [self.covariances.first], axis=1)
        natural = self.covariances.natural(covariances)
        natural[:, self.has_prior] = into_support(self.on_covariances, natural[:, self.has_prior])
        return np.hstack([into_support(self.fixed, fixed), self.covariances.points(natural)])

    def _natural(self, natural: Array) -> Derivatives:
        count, size = natural.shape
        value, gradient = np.zeros(count), np.zeros((count, size))
        information, columns = np.zeros((count, size, size)), np.flatnonzero(self.has_prior)
        value[:], gradient[:, columns], information[:, columns[:, None], columns] = (
            self.on_covariances.derivatives(natural[:, columns])
        )
        for term, places, _ in self.covariances.each():
            if self.has_prior[places].all():
                continue
            # The LKJ's log-density is the log-determinant.
            (a, b), columns = term.pairs, np.arange(places.start + term.width, places.stop)
            matrices = np.tile(np.eye(term.width), (count, 1, 1))
            matrices[:, a, b] = matrices[:, b, a] = np.nan_to_num(natural[:, columns])
            inverse = np.linalg.pinv(matrices, 0.0, hermitian=True)
            value += np.log(np.maximum(np.linalg.det(matrices), 0.0))
            gradient[:, columns] = 2 * inverse[:, a, b]
            information[:, columns[:, None], columns] = 2 * (
                inverse[:, a[:, None], a] * inverse[:, b[:, None], b]
                + inverse[:, a[:, None], b] * inverse[:, b[:, None], a]
            )
        return Derivatives(value, gradient, information)

    def derivatives(self, points: Array) -> Derivatives:
        first, jacobian = self.covariances.first, self.covariances.jacobian
        total = Derivatives(*(np.zeros((len(points), *[points.shape[1]] * i)) for i in range(3)))
        with np.errstate(all="ignore"):
            fixed = self.fixed.derivatives(points[:, :first])
            of_covariances = self._natural(self.covariances.natural(points[:, first:]))
            total.value[:] = fixed.value + of_covariances.value
            total.gradient[:, :first], total.information[:, :first, :first] = fixed[1:]
            for i, point in enumerate(points[:, first:]):
                first_derivatives, step = jacobian(point), 1e-5 * np.abs(point).max()
                moves = step * np.eye(len(point))
                turning = [jacobian(point + move) - jacobian(point - move) for move in moves]
                second_derivatives = of_covariances.gradient[i] @ np.array(turning) / (2 * step)
                total.gradient[i, first:] = of_covariances.gradient[i] @ first_derivatives
                total.information[i, first:, first:] = (
                    first_derivatives.T @ of_covariances.information[i] @ first_derivatives
                    - (second_derivatives + second_derivatives.T) / 2
                )
        return total
