"""Cook's curvature at the mode, and the posterior's on the same terms, to be set side by side."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._conclusions.agreement import CLEAR_RATIO, agreement
from pminfluence._core.arrays import Array
from pminfluence._core.budget import check_time
from pminfluence._core.notes import Code, Note, quietly
from pminfluence._core.wording import listing, printable
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import Fitted, Samples, able
from pminfluence._fitting.objective import prepare_scores
from pminfluence._latent.objective import IntegratedObjective
from pminfluence._mode.local import LocalInfluence, local_influence
from pminfluence._mode.simulation import coarsest
from pminfluence._models.sampled import Sampled
from pminfluence._posterior.draws import Draws, exact_draws
from pminfluence._posterior.influence import PosteriorInfluence, influence_of
from pminfluence._posterior.monte_carlo import spread_out
from pminfluence._posterior.reading import Posterior
from pminfluence._results.result import result_table
from pminfluence._results.units import Units, units_of

_FAR_MODE = 2.5
"""In posterior standard deviations."""
_FEWEST_DRAWS = 200
"""Enough for a curvature good to a fifth, which its mcse says."""
_MATTERING_SHARE = 0.1
"""Of the largest curvature."""


def main_scheme(fit: Fit) -> str:
    return "case_weight" if fitted_of(fit).objective.is_sum_over_cases else "response"


def curvatures(fit: Fit, bys: list[Any], cutoff: Any = None) -> list[LocalInfluence]:
    if (fitted := fitted_of(fit)).is_dependent and len(bys) > 1:
        codes = [units_of(fitted, by).clusters.codes for by in bys]
        prepare_scores(fitted.objective, fitted.estimate.point, codes)
    return [local_influence(fit, main_scheme(fit), by=by, cutoff=cutoff) for by in bys]


@dataclass(frozen=True, eq=False)
class Mode:
    fit: Fit
    posterior: Posterior
    bys: dict[str | None, Any]
    work: float
    """What the integrals at the draws may cost."""

    @property
    def _fitted(self) -> Fitted:
        return fitted_of(self.fit)

    @cached_property
    def _curvatures(self) -> dict[str | None, LocalInfluence]:
        """Groups that overlap have none, and nor have those whose effects the mode holds."""
        holds_effects = self.posterior.with_model.effects and not self._fitted.is_dependent
        bys = {
            name: by
            for name, by in self.bys.items()
            if name is None or (by.is_partition and not holds_effects)
        }
        with quietly():
            return dict(zip(bys, curvatures(self.fit, list(bys.values()))))

    def beside(
        self, name: str | None, own: PosteriorInfluence, notes: list[Note]
    ) -> tuple[LocalInfluence, PosteriorInfluence] | None:
        """A group's terms have its effects integrated out already. Where the fit integrates them,
        so must the terms of the rows.
        """
        check_time()
        if (local := self._curvatures.get(name)) is None:
            return None
        if name or not (self._fitted.is_dependent and self.posterior.with_model.has_effects):
            return local, own
        return local, self.influence(result_table(local).units, notes, with_kl=False)

    def influence(
        self, units: Units, notes: list[Note], with_kl: bool = True
    ) -> PosteriorInfluence:
        scheme, n_draws = main_scheme(self.fit), len(self.posterior.parameters)
        if self._fitted.is_dependent and self.posterior.with_model.has_effects:
            draws = self._integrated(units)
        else:
            draws = exact_draws(self.posterior, units, scheme)
        if draws.n_draws < n_draws:
            notes.append(
                Note(
                    f"posterior_curvature is from {draws.n_draws:,} of the {n_draws:,} draws, "
                    "since each takes an integral. pmi.posterior_influence takes all.",
                    Code.ASIDE,
                )
            )
        return influence_of(draws, scheme, with_direction=False, with_kl=with_kl)

    def _integrated(self, units: Units) -> Draws:
        """Some of the draws, with each unit's term as the fit integrates it."""
        objective, posterior = (
            coarsest(self._fitted.estimate, [units.clusters]).objective,
            self.posterior,
        )
        assert isinstance(objective, IntegratedObjective)
        drawn = posterior.with_model.posterior
        # The search for a draw's effects takes three times the work of a point near the mode.
        each = 3 * objective.cost_side_by_side / (1 + objective.size)
        count = max(self.work / each, _FEWEST_DRAWS)
        drawn = drawn.isel(draw=spread_out(drawn.sizes["draw"], count // posterior.n_chains))
        tree = xr.DataTree.from_dict({"posterior": drawn})
        sampled, names = (
            Sampled(tree, able(self._fitted, Samples, "A posterior")),
            list(objective.names),
        )
        terms = objective.unit_logliks(sampled.points, [units.clusters.codes])
        some = replace(
            posterior, sampled=sampled, parameters=sampled.natural, names=names, terms=None
        )
        return Draws(some, units, terms, some.parameters, names, list(posterior.caveats))

    def agreement(self, local: LocalInfluence, own: PosteriorInfluence) -> str:
        """Similar cases share their Monte Carlo error, so a gap counts only if it is wide too."""
        both = agreement(local, own)
        text = (
            f"Cook's curvature and the posterior's have a rank correlation of {both.spearman:.2f}."
        )
        rows = result_table(both).units.positions(both.disagree)
        sizes, ratios = np.fmax(both.a.values, both.b.values), both.ratio.values[rows]
        matters = np.abs(np.log(ratios + 1e-300)) > np.log(CLEAR_RATIO)
        matters &= sizes[rows] >= _MATTERING_SHARE * np.nanmax(sizes)
        if matters.any() and not self._fitted.estimate.held.any():
            ends = ratios[matters].min(), ratios[matters].max()
            text += (
                f" For {listing(both.a.get_index('case')[rows[matters]], 5)} the posterior's is "
                f"{' to '.join(dict.fromkeys(f'{end:.2g}' for end in ends))} times Cook's, so it "
                "is "
                "not Gaussian there, or a prior matters."
            )
        return text * bool(np.isfinite(both.spearman)) + self._distance()

    def _distance(self) -> str:
        """Of the parameter whose mode lies furthest out in the posterior, if it is far."""
        is_shared: Array = np.isin(self.posterior.names, self._fitted.names)
        values = self.posterior.parameters[:, is_shared]
        names, spreads = np.array(self.posterior.names)[is_shared], values.std(axis=0)
        gaps = self._fitted.params[names].to_numpy() - values.mean(axis=0)
        gaps /= np.where(spreads > 1e-9 * np.abs(values).max(axis=0), spreads, np.inf)
        if not len(gaps) or abs(gaps[j := int(np.abs(gaps).argmax())]) <= _FAR_MODE:
            return ""
        return (
            f" The mode is far from the posterior's bulk: in {printable(names[j])}, by "
            f"{gaps[j]:+.1f} posterior s.d."
        )
