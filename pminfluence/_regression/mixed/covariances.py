"""The group effects' covariances, as coordinates, and their priors.

They are the entries of a triangular factor, for whitened columns and with any sign. So a variance
of 0 or a correlation of ±1 is an ordinary maximum, which a search can reach and leave.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted
from pminfluence._data.sample import GroupTerm
from pminfluence._fitting.objective import Derivatives
from pminfluence._regression.priors import LogPrior, Prior, Priors, PriorTerm, into_support

# The group effects' covariances, as coordinates.

_EDGE = 1e-12
"""Nearer than this to a variance of 0 or a correlation of ±1 is on it."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of one term. Its effects are axes · factor · u, with u standard normal."""

    axes: Array

    @property
    def width(self) -> int:
        return len(self.axes)

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        return np.tril_indices(self.width)

    @cached_property
    def pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(self.width, 1)

    def factors(self, points: Array) -> Array:
        factors = np.zeros((len(points), self.width, self.width))
        factors[:, self.entries[0], self.entries[1]] = points
        return factors

    def roots(self, points: Array) -> Array:
        return self.axes @ self.factors(points)

    def natural(self, points: Array) -> Array:
        """The correlation with an effect that doesn't vary is given as 0."""
        roots, (a, b) = self.roots(np.where(np.abs(points) < _EDGE, 0.0, points)), self.pairs
        spreads = np.linalg.norm(roots, axis=2)
        unit = roots / np.where(spreads > 0, spreads, 1.0)[..., None]
        correlations = np.sum(unit[:, a] * unit[:, b], axis=2)
        at_edge = np.abs(correlations) > 1 - 1e-15
        return np.hstack([spreads, np.where(at_edge, np.sign(correlations), correlations)])

    def points(self, natural: Array) -> Array:
        correlations = np.tile(np.eye(self.width), (len(natural), 1, 1))
        (a, b), spreads = self.pairs, natural[:, : self.width]
        correlations[:, a, b] = correlations[:, b, a] = natural[:, self.width :]
        sizes, axes = np.linalg.eigh(np.nan_to_num(correlations))
        roots = spreads[..., None] * axes * np.sqrt(np.maximum(sizes, 0))[:, None]
        triangles = np.linalg.qr((np.linalg.inv(self.axes) @ roots).mT, mode="r")
        return np.asarray(triangles).mT[:, self.entries[0], self.entries[1]]

    def at_edge(self, point: Array) -> Array:
        """Marks the parameters at the end of their range, and the correlations that don't exist."""
        natural, (a, b) = self.natural(point[None])[0], self.pairs
        is_zero = natural[: self.width] == 0
        is_full = (np.abs(natural[self.width :]) > 1 - _EDGE) & (point == 0).any()
        return np.append(is_zero, is_zero[a] | is_zero[b] | is_full)

    def jacobian(self, point: Array) -> Array:
        """A parameter at its edge has no slope there, and is tied to a coordinate that is 0."""
        natural, (a, b) = self.natural(point[None])[0], self.pairs
        spreads = np.where(natural[: self.width] > 0, natural[: self.width], 1.0)[:, None]
        moves, unit = self.roots(np.eye(len(point))) / spreads, self.roots(point[None])[0] / spreads
        products = moves @ unit.T
        growth = np.diagonal(products, axis1=1, axis2=2)
        turns = products[:, a, b] + products[:, b, a]
        turns -= natural[self.width :] * (growth[:, a] + growth[:, b])
        jacobian = np.hstack([growth * spreads.T, turns]).T
        if (edge := np.flatnonzero(self.at_edge(point))).size:
            jacobian[edge] = 0.0
            jacobian[edge, np.resize(np.flatnonzero(point == 0), len(edge))] = 1.0
        return jacobian

    def vanishing(self, point: Array, least: float) -> Array:
        """Marks the coordinates in the factor's columns that are shorter than that."""
        return (np.linalg.norm(self.factors(point[None])[0], axis=0) < least)[self.entries[1]]


@dataclass(frozen=True, eq=False)
class Covariances:
    """Of all the terms. Their coordinates follow the regression's `first` ones."""

    terms: Sequence[Covariance]
    first: int

    def each(self) -> Iterator[tuple[Covariance, slice, slice]]:
        """With its coordinates among all terms', and its columns among a row's effects."""
        start = column = 0
        for term in self.terms:
            size = len(term.entries[0])
            yield term, slice(start, start + size), slice(column, column + term.width)
            start, column = start + size, column + term.width

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        """Where each coordinate stands in the factor of all a row's effects."""
        return tuple(np.hstack([np.add(t.entries, places.start) for t, _, places in self.each()]))

    @cached_property
    def axes(self) -> Array:
        return scipy.linalg.block_diag(*(term.axes for term in self.terms))

    def factors(self, points: Array) -> Array:
        factors = np.zeros((len(points), *self.axes.shape))
        factors[:, self.entries[0], self.entries[1]] = points[:, self.first :][
            :, : len(self.entries[0])
        ]
        return factors

    def natural(self, coordinates: Array) -> Array:
        return np.hstack([term.natural(coordinates[:, places]) for term, places, _ in self.each()])

    def points(self, natural: Array) -> Array:
        return np.hstack([term.points(natural[:, places]) for term, places, _ in self.each()])

    def jacobian(self, coordinates: Array) -> Array:
        return scipy.linalg.block_diag(
            *(t.jacobian(coordinates[places]) for t, places, _ in self.each())
        )


# The priors of the effects' standard deviations and correlations. The defaults vanish at a variance
# of 0 and at a correlation of ±1, so the mode is never there: a Gamma with shape 2 (Chung et al.
# 2013), and an LKJ with shape 2.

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
                gradients, step = jacobian(point), 1e-5 * np.abs(point).max()
                moves = step * np.eye(len(point))
                turning = [jacobian(point + move) - jacobian(point - move) for move in moves]
                second_derivatives = of_covariances.gradient[i] @ np.array(turning) / (2 * step)
                total.gradient[i, first:] = of_covariances.gradient[i] @ gradients
                total.information[i, first:, first:] = (
                    gradients.T @ of_covariances.information[i] @ gradients
                    - (second_derivatives + second_derivatives.T) / 2
                )
        return total
