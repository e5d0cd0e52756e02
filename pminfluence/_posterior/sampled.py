"""A posterior together with its model. Each part is worked out when it is first needed."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import xarray as xr

from pminfluence._core.errors import InputError
from pminfluence._core.notes.note import quietly
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data.grouping import Grouping
from pminfluence._data.posterior_trees import SAMPLE_DIMS
from pminfluence._fitting.fitted import Fitted
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.subject import Subject
from pminfluence._models.case_model import CaseModel, Effects
from pminfluence._models.groupings import Structure
from pminfluence._models.integrated import as_subject
from pminfluence._models.latent_graph import LatentGraph
from pminfluence._models.subject import ModelSubject
from pminfluence._posterior.matching import Matcher
from pminfluence._results.units import Units


class Sampled:
    def __init__(self, tree: xr.DataTree, subject: Subject, effects: Sequence[str] = ()) -> None:
        """`effects` are those that the user counts as such, if `subject` holds them."""
        if "posterior" not in tree.children:
            raise InputError("There is no posterior group. Pass what the sampler returned.")
        self.tree, self.subject, self._asked = tree, subject, tuple(effects)
        self.posterior = tree["posterior"].to_dataset()
        if not set(SAMPLE_DIMS) <= set(self.posterior.dims):
            raise InputError(
                "The posterior needs the dimensions chain and draw. Pass it as the sampler "
                "returned it, or a selection of its draws."
            )
        self.natural = subject.natural_draws(self.posterior)
        if (is_broken := ~np.isfinite(self.natural).all(axis=0)).any():
            raise InputError(
                f"The draws of {quoted(np.array(subject.objective.names)[is_broken])} are not all "
                "finite. Pass the posterior as the sampler returned it."
            )
        self.everyone = np.ones(len(subject.labels))

    @cached_property
    def points(self) -> Array:
        return self.subject.objective.points(self.natural)

    @cached_property
    def objective(self) -> Objective:
        return self.subject.objective.ready_for(self.points)

    @cached_property
    def as_sampled(self) -> ModelSubject:
        """The PyMC model, with any effects as parameters."""
        own: Any = self.subject.conditional or self.subject
        if isinstance(own, ModelSubject):
            return own
        assert isinstance(own, Fitted)
        with quietly():
            return cast(ModelSubject, as_subject(own.pymc_model(), None))

    @property
    def model(self) -> CaseModel:
        return self.as_sampled.case_model

    @cached_property
    def whole(self) -> Array | None:
        """The sampler's points. None if the posterior leaves out effects, as it may."""
        if self.as_sampled is self.subject:
            return self.points
        if self.as_sampled.lacking_variables(self.posterior):
            return None
        return self.as_sampled.whole_points(self.posterior)

    @property
    def effects(self) -> Sequence[str]:
        """The free variables that stand for groups, and not for what is estimated."""
        if isinstance(self.subject, ModelSubject):
            return self._asked or self.subject.effects_in_groups
        return self.model.graph.effects if self.subject.is_dependent else ()

    @property
    def has_effects(self) -> bool:
        """Also where the user asked for none to be counted: a weight is exact either way."""
        is_plain = not (isinstance(self.subject, ModelSubject) or self.subject.is_dependent)
        return not is_plain and bool(self.effects or self.model.graph.effects)

    @property
    def are_cases_one_draw(self) -> bool:
        return isinstance(self.subject, ModelSubject) and self.model.graph.probe is not None

    @cached_property
    def structure(self) -> Structure:
        assert self.whole is not None
        effects = self.effects or self.model.graph.effects
        return self.as_sampled.structure(effects, self.whole[len(self.whole) // 2])

    def groupings(self) -> dict[str, Grouping]:
        if self.subject is self.as_sampled and self.effects:
            return self.as_sampled.labelled(self.structure.groupings)
        return self.subject.groupings()

    def effects_of(self, units: Units) -> Effects | None:
        """Those that belong to each unit alone."""
        codes = units.clusters.codes
        codes = np.arange(len(units.labels)) if codes is None else codes
        may_share_a_dimension = (
            self.subject is self.as_sampled and len(self.model.graph.members) > 1
        )
        if not (self.has_effects or may_share_a_dimension) or self.whole is None or codes.ndim > 1:
            return None
        return self.structure.effects_of(codes) if self.model.graph.has_gradient else None

    @cached_property
    def top_priors(self) -> Array | None:
        """Their log-density at each draw. It doesn't involve the effects, which may be lacking."""
        graph, points = self.model.graph, self.whole
        if points is None and isinstance(graph, LatentGraph):
            points = np.tile(graph.start, (len(self.points), 1))
            points[:, ~graph.is_effect] = self.points
        return None if points is None else graph.top_priors(points)

    @cached_property
    def matcher(self) -> Matcher:
        assert self.whole is not None
        return Matcher(self.model, self.whole, self.posterior.sizes["chain"])
