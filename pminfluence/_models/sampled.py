"""A posterior together with its model, whatever the kind. Each part is worked out when it is first
needed. The posterior's diagnostics ask this, and never what kind of model it has.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.compat import in_order
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note, quietly
from pminfluence._core.wording import quoted
from pminfluence._data.cases import Grouping
from pminfluence._data.posterior_trees import SAMPLE_DIMS
from pminfluence._fitting.objective import Objective, ready_for
from pminfluence._fitting.observed import HasPosterior
from pminfluence._models.bambi_model import Scaling
from pminfluence._models.case_model import CaseModel, Effects
from pminfluence._models.fitted import PymcModel
from pminfluence._models.graph import derived_names
from pminfluence._models.groupings import Structure
from pminfluence._models.integrated import read_model
from pminfluence._models.latent_graph import LatentGraph
from pminfluence._models.likelihood import potentials_with_data
from pminfluence._models.parameters import chosen_effects
from pminfluence._models.prior_model import Width, log_priors, prior_names, width_of
from pminfluence._models.trial_model import TrialModel, trials_in


class Sampled:
    def __init__(
        self, tree: xr.DataTree, observed_model: HasPosterior, effects: Sequence[str] = ()
    ) -> None:
        """`effects` are those that the user counts as such, if the model holds them."""
        if "posterior" not in tree.children:
            raise InputError("There is no posterior group. Pass what the sampler returned.")
        self._pymc = observed_model if isinstance(observed_model, PymcModel) else None
        """Unless it is a regression."""
        coords = self._pymc.source.model.coords if self._pymc else {"case": observed_model.labels}
        tree = in_order(tree, coords)
        self.tree, self.observed_model, self._asked = tree, observed_model, tuple(effects)
        self.posterior = tree["posterior"].to_dataset()
        if not set(SAMPLE_DIMS) <= set(self.posterior.dims):
            raise InputError(
                "The posterior needs the dimensions chain and draw. Pass it as the sampler "
                "returned it, or a selection of its draws."
            )
        self.natural = observed_model.natural_draws(self.posterior)
        if (is_broken := ~np.isfinite(self.natural).all(axis=0)).any():
            broken = np.array(observed_model.objective.names)[is_broken]
            raise InputError(
                f"The draws of {quoted(broken)} are not all "
                "finite. Pass the posterior as the sampler returned it."
            )
        self.everyone = np.ones(len(observed_model.labels))

    @cached_property
    def points(self) -> Array:
        return self.observed_model.objective.points(self.natural)

    @cached_property
    def objective(self) -> Objective:
        return ready_for(self.observed_model.objective, self.points)

    @cached_property
    def as_sampled(self) -> PymcModel:
        """The PyMC model, with any effects as parameters."""
        if self._pymc:
            return self._pymc.conditional or self._pymc
        with quietly():
            return cast(PymcModel, read_model(self.observed_model.pymc_model(), None))

    @property
    def is_integrated(self) -> bool:
        """Whether `observed_model` is a PyMC model with effects integrated out."""
        return bool(self._pymc and self._pymc.conditional)

    @property
    def given_effects(self) -> HasPosterior:
        """The model whose terms a sampler would have stored."""
        return self.as_sampled if self._pymc else self.observed_model

    def caveats(self) -> list[Note]:
        return self._pymc.term_caveats() if self._pymc else []

    def changed_data(self) -> list[str]:
        return self.as_sampled.changed_data(self.tree) if self._pymc else []

    @property
    def lacks_variables(self) -> bool:
        return bool(self._pymc and self._pymc.lacking_variables(self.posterior))

    @property
    def model(self) -> CaseModel:
        return self.as_sampled.case_model

    @cached_property
    def sampler_points(self) -> Array | None:
        """The sampler's points. None if the posterior leaves out effects, as it may."""
        if self.as_sampled is self.observed_model:
            return self.points
        if self.as_sampled.lacking_variables(self.posterior):
            return None
        return self.as_sampled.all_points(self.posterior)

    @property
    def effects(self) -> Sequence[str]:
        """The free variables that stand for groups, and not for what is estimated."""
        if self._pymc:
            return self._asked or self._pymc.effects_in_groups
        return self.model.graph.effects if self.observed_model.is_dependent else ()

    @property
    def has_effects(self) -> bool:
        """Also where the user asked for none to be counted: a weight is exact either way."""
        is_plain = not (self._pymc or self.observed_model.is_dependent)
        return not is_plain and bool(self.effects or self.model.graph.effects)

    @property
    def has_loop(self) -> bool:
        return self._pymc is not None and self.model.graph.has_loop and not self.are_cases_one_draw

    @property
    def are_cases_one_draw(self) -> bool:
        return self._pymc is not None and self.model.graph.probe is not None

    @cached_property
    def structure(self) -> Structure:
        assert self.sampler_points is not None
        effects = self.effects or self.model.graph.effects
        return self.as_sampled.structure(
            effects, self.sampler_points[len(self.sampler_points) // 2]
        )

    def groupings(self) -> dict[str, Grouping]:
        if self.observed_model is self.as_sampled and self.effects:
            return self.as_sampled.labelled(self.structure.groupings)
        return self.observed_model.groupings()

    def effect_variables(self) -> list[str]:
        """`effects`, by the names that they have among the parameters."""
        if self._pymc is None:
            return []
        graph = self.model.graph
        return [name for rv, name in zip(graph.rvs, graph.variables) if rv.name in self.effects]

    def auxiliary_variables(self) -> list[str]:
        """What only serves the sampler: effects that have a fixed prior, and packed factors."""
        if self._pymc is None:
            return []
        graph = self.model.graph
        deviates = [rv.name for rv in graph.standard_deviates if rv.name in graph.variables]
        return [*deviates, *graph.unpacked_forms.values()]

    @property
    def derived(self) -> list[str]:
        """The Deterministics that the user named."""
        if self._pymc is None:
            return []
        graph = self.model.graph
        return [name for name in derived_names(graph) if name not in graph.unpacked_forms]

    def usual_variables(self, for_groups: bool) -> tuple[list[str], list[str]]:
        """For a report: the variables that belong to a case or a group, whose values always follow
        it and say nothing about the fit; and what is judged beside the other parameters.
        """
        if self._pymc is None or self.sampler_points is None:
            return self.effect_variables(), []
        graph, names = self.model.graph, list(self.model.graph.variables)
        latent = self.as_sampled.latent_variables(self.effects or graph.effects, for_groups)
        if self.has_effects or graph.is_several or for_groups:
            latent += [names[j] for j in self.structure.variables_of_groups]
        further = [name for name in derived_names(graph) if not graph.model[name].ndim]
        # A Gaussian process has a value for each row, which is no coefficient.
        forms = {form: z for z, form in graph.scaled_forms.items() if z != f"{form}_rotated_"}
        forms |= graph.unpacked_forms
        further += [form for form, name in forms.items() if name in names and name not in latent]
        if self.is_integrated:
            # The fit's own parameters lack the effects, of which the shared ones are judged too.
            further += [name for name in self.effect_variables() if name not in latent]
        return latent, further

    def effects_of(self, codes: Array | None) -> Effects | None:
        """Those that belong to each cluster alone, or with no codes to each case."""
        codes = np.arange(len(self.everyone)) if codes is None else codes
        may_share_a_dimension = self.observed_model is self.as_sampled and (
            self.model.graph.is_several or len(self.model.graph.case_shape) > 1
        )
        if (
            not (self.has_effects or may_share_a_dimension)
            or self.sampler_points is None
            or codes.ndim > 1
        ):
            return None
        return self.structure.effects_of(codes) if self.model.graph.has_gradient else None

    @cached_property
    def trial_model(self) -> TrialModel | None:
        if self._pymc is None or self.sampler_points is None:
            return None
        trials = trials_in(self.model)
        return None if trials is None else TrialModel(self.model, trials)

    @cached_property
    def sole_informers(self) -> dict[int, str]:
        """The rows of counts that alone inform a parameter, each with its name."""
        if self.trial_model is None or self.sampler_points is None:
            return {}
        graph = self.model.graph
        sizes = np.diff([*graph.first_coordinates[: len(graph.rvs)], len(graph.start)])
        is_shared = np.repeat([rv.name not in graph.effects for rv in graph.rvs], sizes)
        places = self.trial_model.sole_informers(self.sampler_points, is_shared)
        # A simplex has fewer coordinates than names.
        is_named = len(graph.names) == len(is_shared)
        return {i: graph.names[j] if is_named else "a parameter" for i, j in places.items()}

    def has_name(self, name: str) -> bool:
        """For a column, a variable or a dimension."""
        model = self.model.graph.model
        return name in (*self.observed_model.table, *model.named_vars, *model.coords)

    @property
    def own_discrete(self) -> Effects | None:
        return None if self.model.is_continuous.all() else self.structure.own_discrete

    @property
    def prior_scalings(self) -> dict[int, Scaling]:
        """By a free variable's place, the data that its prior was scaled by."""
        graph = self.model.graph if self._pymc else None
        known = getattr(graph and graph.model, "pminfluence_scalings", {})
        names = prior_names(graph) if graph and known else []
        return {j: known[name] for j, name in enumerate(names) if name in known}

    @cached_property
    def _prior_terms(self) -> list[Tensor]:
        """The variables whose priors are the user's beliefs, and not the groups' law; and the
        Potentials that hold no data.
        """
        graph, model = self.model.graph, self.model.graph.model
        if self.sampler_points is None:
            return [graph.rvs[j] for j in graph.top_level]
        of_groups = {graph.rvs[j] for j in self.structure.variables_of_groups}

        def behind(tensors: Sequence[Tensor]) -> set[str]:
            return {x.name for x in ancestors(tensors, model.basic_RVs) if x in graph.rvs}

        # Coefficients whose prior is scaled by the errors' own scale look like effects.
        of_errors = behind([x for rv in model.observed_RVs for x in rv.owner.inputs])

        def is_belief(rv: Tensor) -> bool:
            parents = behind(rv.owner.inputs)
            is_effect = rv.name in graph.effects and not (parents and parents <= of_errors)
            return "float" in rv.dtype and not (is_effect or rv in of_groups)

        rvs = [rv for j, rv in enumerate(graph.rvs) if j in graph.top_level or is_belief(rv)]
        # Missing values follow the likelihood.
        rvs = [rv for rv in rvs if not rv.name.endswith("_unobserved")]
        data = {*graph.members, *potentials_with_data(model)}
        names = {rv.name for rv in rvs}
        return rvs + [x for x in model.potentials if x not in data and behind([x]) & names]

    @cached_property
    def widths(self) -> list[Width]:
        """The priors that can be made wider."""
        graph, points = self.model.graph, self.points_for_priors
        widths = [width_of(graph, term) for term in self._prior_terms] if points is not None else []
        return [width for width in widths if isinstance(width, Width)]

    @property
    def unvaried_priors(self) -> list[str]:
        graph = self.model.graph
        return [term.name for term in self._prior_terms if width_of(graph, term) == "unknown"]

    @cached_property
    def points_for_priors(self) -> Array | None:
        """Top-level priors don't involve the effects, so any will do where those are lacking."""
        graph, points = self.model.graph, self.sampler_points
        if points is None and isinstance(graph, LatentGraph):
            points = np.tile(graph.start, (len(self.points), 1))
            points[:, ~graph.is_effect] = self.points
        return points

    @cached_property
    def top_priors(self) -> Array | None:
        """Their log-density at each draw."""
        if (points := self.points_for_priors) is None or not self.model.graph.top_level:
            return None if points is None else np.zeros(len(points))
        return log_priors(self.model, self.model.graph.top_level, points).sum(axis=1)


def with_its_model(
    tree: xr.DataTree, model: Any, var_name: Any, integrate: Any, data: Any, by_quadrature: bool
) -> Sampled:
    """`integrate` says which variables are effects. They are really integrated out only
    `by_quadrature`, or if the posterior has left them out.
    """
    observed_model = read_model(model, var_name, integrate if by_quadrature else None, tree, data)
    if by_quadrature or not isinstance(observed_model, PymcModel) or observed_model.conditional:
        return Sampled(tree, observed_model)
    effects = chosen_effects(
        observed_model.source.model, integrate, observed_model.source.reporting
    )
    if (
        effects
        and "posterior" in tree.children
        and observed_model.lacking_variables(tree["posterior"])
    ):
        return Sampled(tree, read_model(observed_model, None, integrate))
    return Sampled(tree, observed_model, effects)
