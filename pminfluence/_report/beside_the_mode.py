"""The posterior on the mode's own terms, so that the two can be set side by side."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from pminfluence._fitting.fitted import Fitted
from pminfluence._influence.units import Units
from pminfluence._notes import report_notes
from pminfluence._notes.note import Note
from pminfluence._posterior.draws import exact_draws
from pminfluence._posterior.influence import PosteriorInfluence, influence_of
from pminfluence._posterior.monte_carlo import spread_out
from pminfluence._posterior.reading import Posterior
from pminfluence._posterior.sampled import Sampled
from pminfluence._report.view import View

_FAR_MODE = 2.5
"""In posterior standard deviations."""
_INTEGRATING_WORK, _FEWEST_DRAWS = 4e9, 400
"""In the units of an objective's cost, a few seconds; and enough for a curvature good to 15%."""


@dataclass(frozen=True, eq=False)
class Beside:
    posterior: Posterior
    fitted: Fitted
    scheme: str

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

    def influence(self, units: Units, view: View | None, notes: list[Note]) -> PosteriorInfluence:
        """Where the fit integrates effects out, so must the terms of the posterior's curvature."""
        if view and not self._integrates:
            return view.influence
        posterior = self._on_the_fits_terms
        used, n_draws = len(posterior.parameters), len(self.posterior.parameters)
        if used < n_draws and units.clusters.codes is None:
            notes.append(report_notes.curvature_from_fewer_draws(used, n_draws))
        return influence_of(
            exact_draws(posterior, units, self.scheme), self.scheme, with_direction=False
        )

    @property
    def _integrates(self) -> bool:
        return self.fitted.is_dependent and self.posterior.with_model.has_effects

    @cached_property
    def _on_the_fits_terms(self) -> Posterior:
        posterior, objective = self.posterior, self.fitted.objective
        if not self._integrates:
            return posterior
        drawn = posterior.with_model.posterior
        count = max(_INTEGRATING_WORK * (1 + objective.size) / objective.cost, _FEWEST_DRAWS)
        drawn = drawn.isel(draw=spread_out(drawn.sizes["draw"], count // posterior.n_chains))
        sampled = Sampled(xr.DataTree.from_dict({"posterior": drawn}), self.fitted)
        names = list(objective.names)
        return replace(
            posterior, sampled=sampled, parameters=sampled.natural, names=names, terms=None
        )
