"""A user's posterior, perhaps with its model, read and checked once for every diagnostic."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.budget import Budget
from pminfluence._core.errors import InputError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._core.wording import counted
from pminfluence._data.posterior_trees import cell_names, flat, is_posterior, variables_in
from pminfluence._fitting.fit import Fit
from pminfluence._fitting.recording import Recording
from pminfluence._models.sampled import Sampled, with_its_model
from pminfluence._models.sources import held_by, is_model, read_source
from pminfluence._posterior.alignment import aligned_draws
from pminfluence._posterior.checks import check_belongs, density_caveats
from pminfluence._posterior.matching import Matcher
from pminfluence._posterior.mixing import check_not_stuck, sampler_caveats
from pminfluence._posterior.stored_cases import StoredCases
from pminfluence._results.units import Units, units_of

_FEWEST_DRAWS = 30
"""With fewer, the Pareto tail would be fitted to under six weights."""
_MOST_PER_CASE_PARAMETERS = 500
"""A longer variable with an element for each case would make the result n × n."""


@dataclass(frozen=True, eq=False)
class Posterior:
    tree: xr.DataTree
    n_chains: int
    parameters: Array
    """Draws × `names`, chain after chain."""
    names: list[str]
    labels: pd.Index
    observed: Array | None
    terms: Array | None
    """The log-likelihood that it has stored, draws × cases."""
    caveats: list[Note]
    recording: Callable[[], Recording | None]
    responses: list[str]
    sampled: Sampled | None = None
    stored: StoredCases | None = None
    """One of those two knows the cases."""

    @property
    def with_model(self) -> Sampled:
        assert self.sampled
        return self.sampled

    @property
    def draws_match_model(self) -> bool:
        return not any(note.code is posterior_notes.not_the_posterior for note in self.caveats)

    @property
    def has_priors(self) -> bool:
        if self.sampled and self.sampled.points_for_priors is not None:
            return bool(self.sampled.model.graph.top_level)
        return "log_prior" in self.tree.children

    @cached_property
    def matcher(self) -> Matcher:
        sampled = self.with_model
        assert sampled.sampler_points is not None
        return Matcher(sampled.model, sampled.sampler_points, self.n_chains)

    def budget(self) -> Budget:
        """For a report, by the work that the sampler did. Without a model nothing is costly."""
        if self.sampled is None:
            return Budget()
        steps = variables_in(self.tree, "sample_stats").get("n_steps")
        mean_steps = None if steps is None else float(steps.mean())
        return Budget.of_sampling(len(self.parameters), mean_steps, self.sampled.model.cost)

    def units(self, by: Any) -> Units:
        if self.stored:
            return self.stored.units(by)
        return units_of(self.with_model.observed_model, by, may_overlap=True)


def read_posterior(
    idata: Any,
    model: Any = None,
    var_name: Any = None,
    integrate: Any = None,
    data: Any = None,
    by_quadrature: bool = False,
) -> Posterior:
    tree = aligned_draws(idata)
    if model is None:
        if integrate is not None:
            raise InputError("integrate= needs the model. Pass it as well.")
        found = _without_model(tree, StoredCases.of(tree, var_name, data))
    else:
        found = _with_model(with_its_model(tree, model, var_name, integrate, data, by_quadrature))
    values, names = found.parameters, found.names
    if found.sampled:
        found.caveats.extend(density_caveats(found.sampled))
    elif not names and found.terms is not None:
        values, names = found.terms.sum(axis=1)[:, None], ["the log-likelihood"]
    found.caveats.extend(sampler_caveats(found.tree, values, names, found.n_chains))
    return found


def read_question(
    idata: Any, model: Any, var_name: Any = None, data: Any = None, integrate: Any = "auto"
) -> Posterior:
    """As `diagnose` reads them, so that a report's figures can be followed up."""
    if is_posterior(model) and not is_posterior(idata):
        idata, model = model, idata
    if not is_model(model) and not isinstance(model, Fit) and (held := held_by(model)):
        model = held[0]
    if not is_model(model):
        is_default = isinstance(integrate, str) and integrate == "auto"
        return read_posterior(idata, model, var_name, None if is_default else integrate, data)
    tree = aligned_draws(idata)
    source = read_source(model, tree, data)
    return read_posterior(tree, source, source.all_observed(var_name), integrate)


def _check_draws(values: Array) -> None:
    if len(values) < _FEWEST_DRAWS:
        raise InputError(
            f"The posterior has only {counted(len(values), 'draw')}. Sample at least 400."
        )
    check_not_stuck(values)


def _without_model(tree: xr.DataTree, stored: StoredCases) -> Posterior:
    terms, drawn = stored.terms(), variables_in(tree, "posterior")
    chosen = {key: values for key, values in drawn.items() if stored.is_parameter(key, values)}
    values = np.hstack([np.zeros((len(terms), 0)), *map(flat, chosen.values())], dtype=float)
    names = np.array(
        [name for key, values in chosen.items() for name in cell_names(key, values)], object
    )
    is_finite, caveats = np.isfinite(values).all(axis=0), list(stored.caveats)
    if not is_finite.all():
        caveats.append(posterior_notes.not_finite(names[~is_finite]))
    _check_draws(values[:, is_finite] if is_finite.any() else terms)
    return Posterior(
        tree=tree,
        n_chains=stored.n_chains,
        parameters=values[:, is_finite],
        names=names[is_finite].tolist(),
        labels=stored.labels,
        observed=stored.observed(),
        terms=terms,
        caveats=caveats,
        recording=partial(Recording.stored, tree, next(iter(stored.variables)), stored.labels),
        responses=list(stored.variables),
        stored=stored,
    )


def _with_model(sampled: Sampled) -> Posterior:
    observed_model = sampled.observed_model
    _check_draws(sampled.natural)
    stored = variables_in(sampled.tree, "log_likelihood").get(observed_model.response_name)
    terms = None if stored is None else flat(stored)
    terms = terms if terms is not None and terms.shape[1] > 1 else None
    check_belongs(sampled, terms)

    # A latent value for each case would make the sensitivity n × n.
    names = observed_model.objective.names
    variables = [name.partition("[")[0] for name in names]
    sizes, most = Counter(variables), max(len(observed_model.labels) - 1, _MOST_PER_CASE_PARAMETERS)
    kept = [i for i, variable in enumerate(variables) if sizes[variable] <= most]
    return Posterior(
        tree=sampled.tree,
        n_chains=sampled.posterior.sizes["chain"],
        parameters=sampled.natural if len(kept) == len(names) else sampled.natural[:, kept],
        names=[names[i] for i in kept],
        labels=observed_model.labels,
        observed=observed_model.observed() if observed_model.observed().size else None,
        terms=terms,
        caveats=sampled.caveats(),
        recording=lambda: observed_model.responses().recording,
        responses=[observed_model.response_name],
        sampled=sampled,
    )
