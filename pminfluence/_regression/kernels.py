"""One row's term and its derivatives, from PyTensor. Built once a family, whatever the data.

A kernel's variables are the row's location, its log scale and the unconstrained shapes, all in
the basis's units. The objective carries their derivatives through the design with BLAS.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import pytensor.tensor as pt

from pminfluence._core.types import Tensor
from pminfluence._data.censoring import Kind
from pminfluence._graphs.calculus import BUILD_LOCK, scalars, taylor_terms
from pminfluence._graphs.program import Program
from pminfluence.distributions._censored import case_loglik
from pminfluence.distributions._latent import latent_moments, slant_of
from pminfluence.distributions._law import Law
from pminfluence.families._declaration import Form


@dataclass(frozen=True)
class Row:
    """A function of one row's residual, of the law's scale and shapes, and of `n_data` numbers."""

    n_data: ClassVar[int] = 0

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True)
class Likelihood(Row):
    kind: Kind
    n_data = 2

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        width, log_unit = data
        loglik = case_loglik(law, self.kind, residual, width, sigma, shapes)
        return loglik - log_unit if self.kind == Kind.NONE else loglik


@dataclass(frozen=True)
class Mean(Row):
    """The mean less the response."""

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        return sigma * law.mean(*shapes) - residual


@dataclass(frozen=True)
class Square(Row):
    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        return (residual / sigma) ** 2


@dataclass(frozen=True)
class LawParameters(Row):
    """The law's own scale and shapes, which in Sahu's form are not the family's."""

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        return [sigma, *shapes]


@dataclass(frozen=True)
class Expectations(Row):
    """What the Q-function needs of a row: the mean residual under the weight U, and its data."""

    kind: Kind
    n_data = 2

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        z, width = residual / sigma, data[0] / sigma
        u, uz, uzz, ut, utz, utt = latent_moments(law, self.kind, z, width, shapes)
        known = self.kind == Kind.NONE
        spread_yy = 0.0 if known else sigma**2 * (uzz - uz**2 / u)
        spread_yt = 0.0 if known else sigma * (utz - uz * ut / u)
        expected = residual if known else sigma * uz / u
        return [expected, u, ut / u, spread_yy, spread_yt, utt - ut**2 / u]


@dataclass(frozen=True)
class CompleteData(Row):
    """Qᵢ = −½ log Γ − E[U(Y − μ − ΔT)²] / 2Γ, with Δ = σα / √(1 + α²) and Γ = σ² / (1 + α²)."""

    n_data = 5

    def expression(
        self, law: Law, residual: Tensor, sigma: Tensor, shapes: Sequence[Tensor], *data: Tensor
    ) -> Tensor:
        u, t, spread_yy, spread_yt, spread_tt = data
        alpha = slant_of(law, shapes)
        root = sigma / pt.sqrt(1 + alpha**2)
        square = u * (residual / root - alpha * t) ** 2 + spread_yy / root**2
        return -pt.log(root) - (square - 2 * alpha * spread_yt / root + alpha**2 * spread_tt) / 2


def varying_shapes(form: Form) -> tuple[bool, ...]:
    """A fixed shape in the response's units counts too, because it moves with the scale."""
    return tuple(free or shape.in_response_units for shape, free in zip(form.shapes, form.free))


def n_variables(form: Form) -> int:
    return 2 + sum(varying_shapes(form))


@cache
def kernel(form: Form, row: Row, order: int) -> Program:
    """Takes the location less the response, the log scale, the shapes and the row's data."""
    with BUILD_LOCK:
        excess, log_sigma = scalars(2)
        arguments, data = scalars(len(form.shapes)), scalars(row.n_data)
        declared = list(zip(form.shapes, form.free, arguments))
        natural = [shape.domain.constrain(x) if free else x for shape, free, x in declared]
        sigma, shapes = form.standardize(pt.exp(log_sigma), natural)
        outputs = row.expression(form.law, -excess, sigma, shapes, *data)
        if not isinstance(outputs, list):
            varying = [x for x, varies in zip(arguments, varying_shapes(form)) if varies]
            outputs = taylor_terms(outputs, [excess, log_sigma, *varying], order)
        return Program([excess, log_sigma, *arguments, *data], outputs, per_row=[excess, *data])
