"""The posterior's own answer to which units drive it, as far as it can be had without sampling."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pminfluence._arrays import largest
from pminfluence._fitting.fitted import Fitted
from pminfluence._fitting.refits import Runner, generator
from pminfluence._influence.drivers import Drivers
from pminfluence._notes import report_notes
from pminfluence._notes.note import Note
from pminfluence._notes.optional import optional
from pminfluence._notes.report_notes import Part
from pminfluence._posterior.covariances import prior_sensitivity, robust_ratios, sensitivity_of
from pminfluence._posterior.draws import Draws
from pminfluence._posterior.moves import Moves, match, reweighted, why_not_matched
from pminfluence._posterior.quantities import Choice, Quantities, quantities_of
from pminfluence._types import Array

_MATCHING_WORK = 3e9
_FEWEST_MATCHED, _MOST_MATCHED = 3, 40
_FAR_MODE = 2.5
"""In posterior standard deviations."""


@dataclass(frozen=True, eq=False)
class View:
    moves: Moves
    is_chosen: bool
    """Whether the user named the quantities."""
    prior: Array | None
    robust: Array | None
    """For each quantity, in posterior s.d.: the prior's pull, and the robust standard error."""

    @property
    def draws(self) -> Draws:
        return self.moves.quantities.draws

    @cached_property
    def table(self) -> pd.DataFrame:
        own, columns = self.moves.quantities, {}
        if self.robust is not None:
            columns["robust se"] = self.robust * own.spreads
        if self.prior is not None:
            columns["prior pull"] = self.prior
        return own.summary.assign(**columns)

    @cached_property
    def unsettled(self) -> Array:
        positions = np.flatnonzero(self.moves.is_unreliable & self.draws.units.counted)
        return positions[largest(self.moves.sizes[positions], len(positions))]

    @cached_property
    def drivers(self) -> Drivers:
        sizes = self.moves.sizes
        order = largest(sizes, int(np.count_nonzero(sizes >= 1)))
        n_matched = int(np.count_nonzero(self.moves.methods == "matched"))
        return Drivers(
            order, self.moves.moves[order], n_matched, int(np.sum(sizes[self.unsettled] < 1))
        )


def view_of(
    draws: Draws, chosen: Choice, suspects: Array, runner: Runner, notes: list[Note]
) -> View:
    """`suspects` are matched first, whatever reweighting says of them."""
    judged = _usual(draws) if chosen is None else quantities_of(draws, chosen)
    found = reweighted(judged, np.arange(len(draws.units.labels)))
    is_suspect = np.isin(found.chosen, suspects)
    strained = np.flatnonzero(found.is_strained | is_suspect)
    if len(strained) and not why_not_matched(judged):
        matcher = draws.with_model.matcher
        assert matcher
        most = int(np.clip(_MATCHING_WORK / matcher.cost, _FEWEST_MATCHED, _MOST_MATCHED))
        urgency = found.sizes + np.clip(found.pareto_k - 0.5, 0, 1) + is_suspect
        match(found, strained[largest(urgency[strained], most)], generator(0), runner)
    robust = None
    if not (draws.sampled and draws.sampled.subject.is_dependent and judged.involve_effects):
        robust = robust_ratios(draws, sensitivity_of(draws, judged.values))
    prior = None
    with optional(notes, partial(report_notes.lacks, Part.PRIOR, draws.units.noun)):
        prior = prior_sensitivity(draws, judged.values)
    return View(found, chosen is not None, prior, robust)


def _usual(draws: Draws) -> Quantities:
    """A case's own latent value always follows it, and says nothing about the fit."""
    if (sampled := draws.sampled) is None:
        return quantities_of(draws, None)
    variables = pd.Series([name.partition("[")[0] for name in draws.names])
    own = sampled.as_sampled.latent_variables() if sampled.as_sampled is sampled.subject else []
    names = [name for name, variable in zip(draws.names, variables) if variable not in own]
    shared = sampled.subject.shared_variables()
    if draws.units.clusters.codes is not None or not shared or sampled.whole is None:
        shared = []
    is_all = not shared and len(names) in (0, len(draws.names))
    return quantities_of(draws, None if is_all else [*names, *shared])


def far_from_the_bulk(fitted: Fitted, draws: Draws) -> tuple[str, float] | None:
    """The parameter whose mode lies furthest out in the posterior, if it is far."""
    spreads = draws.parameters.std(axis=0)
    gaps = fitted.params[draws.names].to_numpy() - draws.parameters.mean(axis=0)
    gaps /= np.where(spreads > 1e-9 * np.abs(draws.parameters).max(axis=0), spreads, np.inf)
    if not len(gaps) or np.abs(gaps).max() <= _FAR_MODE:
        return None
    return draws.names[j := int(np.abs(gaps).argmax())], float(gaps[j])
