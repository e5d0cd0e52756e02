"""The E-step: conditional moments of the latent variables behind a normal scale mixture.

A standardised error is Z = δT + √((1 − δ²) / U) ε, where U is a random precision, T given U is
half-normal with variance 1/U, and δ = α / √(1 + α²) is 0 for a symmetric law. Write f* for the
density times E[U | z], and m for E[2U φ(√U z) φ(√U αz)]. Then f′ = −z f* + αm, so integration by
parts gives every truncated moment from densities and tail functions.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pminfluence._core.arrays import Tensor
from pminfluence._data.censoring import Kind
from pminfluence.distributions._censored import case_loglik
from pminfluence.distributions._law import Law
from pminfluence.distributions._skew import SkewLaw


def slant_of(law: Law, shapes: Sequence[Tensor]) -> Tensor:
    return shapes[0] if isinstance(law, SkewLaw) else pt.constant(0.0, dtype="float64")


def latent_moments(
    law: Law, kind: Kind, z: Tensor, width: Tensor, shapes: Sequence[Tensor]
) -> list[Tensor]:
    """E[U], E[UZ], E[UZ²], E[UT], E[UTZ] and E[UT²], given what is known of the case."""
    one = pt.constant(1.0, dtype="float64")
    log_known = case_loglik(law, kind, z, width, one, shapes)

    def share(other: Law, factor: Tensor, other_shapes: Sequence[Tensor]) -> Tensor:
        """The case's likelihood when factor · Z follows another law, over its own."""
        return pt.exp(case_loglik(other, kind, z, width, one / factor, other_shapes) - log_known)

    ends = {
        Kind.NONE: [],
        Kind.LEFT: [(1.0, z)],
        Kind.RIGHT: [(-1.0, z)],
        Kind.INTERVAL: [(-1.0, z), (1.0, z + width)],
    }[kind]
    mass, factor, biased = law.size_biased(*shapes)
    u = mass * share(law, factor, biased)

    alpha = slant_of(law, shapes)
    spread = 1 + alpha**2
    m = mz = 0.0 * z
    if isinstance(law, SkewLaw):
        rest = shapes[1:]
        # m(z) is a multiple of the conditional law of one coordinate given that the other is 0.
        factor, given = law.conditional(0.0 * alpha, *rest)
        factor = factor * pt.sqrt(spread)
        peak = pt.exp(law.base.logpdf(0.0 * alpha, *given))
        m = share(law.base, factor, given) / (np.pi * factor * peak)
        mz = z * m
        if ends:
            outside = (
                s * pt.exp(law.log_outside(spread * x**2, *rest) - log_known) for s, x in ends
            )
            mz = -sum(outside) / (np.pi * spread)

    uz, uzz = u * z, u * z**2
    if ends:
        edges = [(x, sign * pt.exp(law.logpdf(x, *shapes) - log_known)) for sign, x in ends]
        uz = alpha * m - sum(edge for _, edge in edges)
        uzz = 1 + alpha * mz - sum(x * edge for x, edge in edges)

    rest_sd = 1 / pt.sqrt(spread)
    delta = alpha * rest_sd
    ut, utz = delta * uz + rest_sd * m, delta * uzz + rest_sd * mz
    return [u, uz, uzz, ut, utz, delta * utz + rest_sd**2]
