"""The posterior on the mode's own terms, so that the two can be set side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from pminfluence._core.notes import report_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._fitting.fit_abilities import Samples, able
from pminfluence._fitting.fitted import Fitted
from pminfluence._latent.objective import IntegratedObjective
from pminfluence._mode.simulation import coarsest
from pminfluence._models.sampled import Sampled
from pminfluence._posterior.draws import Draws, exact_draws
from pminfluence._posterior.influence import PosteriorInfluence, influence_of
from pminfluence._posterior.monte_carlo import spread_out
from pminfluence._posterior.reading import Posterior
from pminfluence._report.posterior_section import PosteriorSection
from pminfluence._results.units import Units

_FAR_MODE = 2.5
"""In posterior standard deviations."""
_FEWEST_DRAWS = 200
"""Enough for a curvature good to a fifth, which its mcse says."""


@dataclass(frozen=True, eq=False)
class PosteriorAtMode:
    posterior: Posterior
    fitted: Fitted
    scheme: str
    work: float
    """What the integrals at the draws may cost."""
    kinds: Sequence[Units] = ()
    """All the units that will be asked for, which then share those integrals."""

    def far_mode(self) -> tuple[str, float] | None:
        """The parameter whose mode lies furthest out in the posterior, if it is far."""
        is_shared = np.isin(self.posterior.names, self.fitted.names)
        values = self.posterior.parameters[:, is_shared]
        names, spreads = np.array(self.posterior.names)[is_shared], values.std(axis=0)
        gaps = self.fitted.params[names].to_numpy() - values.mean(axis=0)
        gaps /= np.where(spreads > 1e-9 * np.abs(values).max(axis=0), spreads, np.inf)
        if not len(gaps) or np.abs(gaps).max() <= _FAR_MODE:
            return None
        return str(names[j := int(np.abs(gaps).argmax())]), float(gaps[j])

    def influence(
        self, units: Units, section: PosteriorSection | None, notes: list[Note]
    ) -> PosteriorInfluence:
        """Where the fit integrates effects out, so must the terms of the posterior's curvature."""
        if section and not self._integrates:
            return section.influence
        if self._integrates and self.scheme == "case_weight":
            posterior, terms = self._integrated_terms
            unit_terms = terms[[kind.labels is units.labels for kind in self.kinds].index(True)]
            given = posterior.parameters, posterior.names, list(posterior.caveats)
            draws = Draws(posterior, units, [unit_terms], *given)
        else:
            draws = exact_draws(self.posterior, units, self.scheme)
        if draws.n_draws < (n_draws := len(self.posterior.parameters)) and units is self.kinds[0]:
            notes.append(report_notes.curvature_from_fewer_draws(draws.n_draws, n_draws))
        return influence_of(draws, self.scheme, with_direction=False)

    @property
    def _integrates(self) -> bool:
        return self.fitted.is_dependent and self.posterior.with_model.has_effects

    @cached_property
    def _integrated_terms(self) -> tuple[Posterior, list[Array]]:
        """Some of the draws, and each kind of unit's terms at those."""
        posterior, clusters = self.posterior, [units.clusters for units in self.kinds]
        objective = coarsest(self.fitted.estimate, clusters).objective
        assert isinstance(objective, IntegratedObjective)
        drawn = posterior.with_model.posterior
        # The search for a draw's effects takes three times the work of a point near the mode.
        each = 3 * objective.cost_side_by_side / (1 + objective.size)
        count = max(self.work / each, _FEWEST_DRAWS)
        drawn = drawn.isel(draw=spread_out(drawn.sizes["draw"], count // posterior.n_chains))
        sampled = Sampled(
            xr.DataTree.from_dict({"posterior": drawn}), able(self.fitted, Samples, "A posterior")
        )
        terms = objective.unit_logliks(sampled.points, [kind.codes for kind in clusters])
        names = list(objective.names)
        return replace(
            posterior, sampled=sampled, parameters=sampled.natural, names=names, terms=None
        ), terms
