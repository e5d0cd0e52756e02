"""Weights that take a group out of the posterior together with its effects, with no quadrature.

Let b be the group's effects, and φ all else. For any density q,

    w = q(b | φ) / [p(y | b, φ) · p(b | φ)]

is an exact weight for φ without the group. If q is b's true conditional law, 1/w is the group's
integrated likelihood. So a rough q, here Laplace's, costs some variance and no bias.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pminfluence._core.types import Array
from pminfluence._models.case_model import CaseModel, Effects
from pminfluence._posterior.laplace import Laplace, laplace

_NARROWING = 0.9
"""Of q's variance. The weights are heavy-tailed wherever q is wider than the true law."""


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Its arrays are draws × units."""

    model: CaseModel
    effects: Effects
    points: Array
    start: Array
    spreads: Array
    """The effects' posterior means and s.d."""
    centres: Array
    """Of q."""
    log_ratios: Array
    """−log w."""
    integrated: Array
    """Laplace's value of log p(y | φ)."""
    given_effects: Array
    """log p(y | b, φ)."""

    @classmethod
    def of(cls, model: CaseModel, effects: Effects, points: Array) -> Self:
        drawn = effects.of(points)
        start, spreads = drawn.mean(axis=0), drawn.std(axis=0)
        with np.errstate(all="ignore"):
            likelihood, prior = model.unit_terms(points, effects)
            # Typical points show whether the gradient needs its slower, rewritten form.
            model.logp_and_gradient(points[:4], np.ones(model.n_cases))
            law = laplace(model, effects, points, start, spreads, True)
            log_ratios = likelihood + prior - law.log_density(drawn, _NARROWING)
        integrated = np.where(np.isfinite(law.log_integrals), law.log_integrals, log_ratios)
        return cls(
            model, effects, points, start, spreads, law.centres, log_ratios, integrated, likelihood
        )

    def law_at(self, points: Array, with_cases: bool) -> Laplace:
        with np.errstate(all="ignore"):
            return laplace(self.model, self.effects, points, self.start, self.spreads, with_cases)

    @cached_property
    def prior(self) -> Laplace:
        return self.law_at(self.points, False)

    def fresh_offsets(self, rng: np.random.Generator) -> Array | None:
        """From the prior's centres to new effects, at each draw. None unless it is normal."""
        prior = self.prior
        offsets = prior.offsets(rng.standard_normal(prior.centres.shape))
        fresh = prior.centres + offsets
        with np.errstate(all="ignore"):
            true, _ = self.model.unit_gradients(
                self.effects.placed(self.points, fresh), self.effects, False
            )
            is_met = np.abs(true - prior.log_density(fresh)) < 0.02
        return offsets if is_met.mean(axis=0).min() > 0.99 else None
