"""A posterior together with its model. Each part is worked out when it is first needed."""

import contextlib
from functools import cached_property
from typing import Any, cast

import numpy as np
import xarray as xr

from pminfluence._errors import InputError, NotIntegrableError
from pminfluence._fitting.fitted import Fitted
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.subject import Subject
from pminfluence._models.cases import ModelSubject
from pminfluence._models.density import Density, IntegratedDensity
from pminfluence._models.integrated import as_subject
from pminfluence._notes.note import quietly
from pminfluence._posterior.matching import Matcher
from pminfluence._posterior.trees import SAMPLE_DIMS
from pminfluence._types import Array


class Sampled:
    def __init__(self, tree: xr.DataTree, subject: Subject) -> None:
        if "posterior" not in tree.children:
            raise InputError("There is no posterior group. Pass what the sampler returned.")
        self.tree, self.subject = tree, subject
        self.posterior = tree["posterior"].to_dataset()
        if not set(SAMPLE_DIMS) <= set(self.posterior.dims):
            raise InputError(
                "The posterior needs the dimensions chain and draw. Pass it as the sampler "
                "returned it, or a selection of its draws."
            )
        self.natural = subject.natural_draws(self.posterior)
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

    @cached_property
    def joint(self) -> Density:
        return Density(self.as_sampled.objective)

    @cached_property
    def whole(self) -> Array | None:
        """The sampler's points. None if the posterior leaves out effects, as it may."""
        if self.as_sampled is self.subject:
            return self.points
        if self.as_sampled.lacking_variables(self.posterior):
            return None
        return self.as_sampled.whole_points(self.posterior)

    @cached_property
    def integrated(self) -> Subject | None:
        """The PyMC model with its effects integrated out, if it has some and they can be."""
        if self.subject.conditional:
            return self.subject
        own = self.as_sampled
        if self.joint.moving.all() and own.effects_left_in():
            with quietly(), contextlib.suppress(NotIntegrableError):
                found = as_subject(own, None, "auto")
                return found if len(found.labels) == len(own.labels) else None
        return None

    @cached_property
    def matcher(self) -> Matcher | None:
        n_chains, whole = self.posterior.sizes["chain"], self.whole
        if self.integrated is None:
            return None if whole is None else Matcher(self.joint, whole, n_chains)
        own: Any = self if self.integrated is self.subject else Sampled(self.tree, self.integrated)
        density = IntegratedDensity(own.objective)
        if whole is None:
            whole = np.tile(density.graph.start, (len(own.points), 1))
            whole[:, density.is_outer] = own.points
        return Matcher(density, whole, n_chains)
