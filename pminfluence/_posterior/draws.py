"""From a posterior, and perhaps its model, to each case's slope at each draw."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._arrays import blocks
from pminfluence._checks import check_choice
from pminfluence._compat import in_order
from pminfluence._errors import InputError, UnsupportedError
from pminfluence._fitting.objective import SCHEMES, Objective, Perturbation
from pminfluence._fitting.recording import Recording
from pminfluence._influence.units import Units, units_of
from pminfluence._models.integrated import as_subject
from pminfluence._notes import posterior_notes
from pminfluence._notes.note import Note
from pminfluence._posterior.alignment import aligned_draws
from pminfluence._posterior.checks import (
    check_belongs,
    density_caveats,
    sampler_caveats,
)
from pminfluence._posterior.monte_carlo import efficiency_of, leave_out_weights
from pminfluence._posterior.sampled import Sampled
from pminfluence._posterior.stored_cases import StoredCases
from pminfluence._posterior.trees import (
    cell_names,
    flat,
    variables_in,
)
from pminfluence._types import Array
from pminfluence._wording import counted

CHUNK = 2**18
"""The number of values that are worked on at a time."""
_KEPT_WEIGHTS = 2**23
_FEWEST_DRAWS = 30
_MOST_PER_CASE_PARAMETERS = 500


@dataclass(frozen=True, eq=False)
class Draws:
    slopes: list[Array]
    """For each way in which a case moves: draws × units, chain after chain. Never written to."""
    n_chains: int
    units: Units
    parameters: Array
    names: list[str]
    labels: pd.Index
    observed: Array | None
    """These two are of the cases, whatever the units."""
    caveats: list[Note]
    recording: Callable[[], Recording | None]
    tree: xr.DataTree
    responses: list[str]
    sampled: Sampled | None = None
    _weights: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @property
    def with_model(self) -> Sampled:
        assert self.sampled
        return self.sampled

    @property
    def are_true(self) -> bool:
        return not any(note.code is posterior_notes.not_the_posterior for note in self.caveats)

    def by_chain(self, values: Array) -> Array:
        return values.reshape(self.n_chains, -1, values.shape[-1])

    @cached_property
    def efficiency(self) -> float:
        return efficiency_of(self.parameters, self.n_chains)

    def chunks(self) -> list[slice]:
        n_draws, n_units = self.slopes[0].shape
        return list(blocks(n_units, max(1, CHUNK // n_draws)))

    def centred(self, slopes: Array, chunk: slice) -> tuple[Array, Array]:
        """Columns less their means, which is exactly 0 for a constant one; and the means."""
        if (broken := ~np.isfinite(slopes[:, chunk]).all(axis=0)).any():
            raise UnsupportedError(
                f"The log-likelihood of {self.units.name(chunk.start + np.flatnonzero(broken))} is "
                "not finite at some draws. Check those rows, and that the draws are this model's."
            )
        centred = np.subtract(slopes[:, chunk], slopes[0, chunk], dtype=float)
        means = centred.mean(axis=0)
        centred -= means
        return centred, means + slopes[0, chunk]

    def weights(self, chunk: slice) -> tuple[Array, Array]:
        """The log weights that leave out each unit of a chunk, and Pareto k."""
        if (found := self._weights.get(chunk.start)) is None:
            found = leave_out_weights(self.centred(self.slopes[0], chunk)[0], self.efficiency)
            if self.slopes[0].size <= _KEPT_WEIGHTS:
                self._weights[chunk.start] = found
        return found

    def kept_without(self, units: Any) -> Array:
        return self.units.clusters.weights_without(np.ones(len(self.labels)), [units])[0]

    def given_effects(self) -> "Draws":
        """With the terms that the sampler saw, whose weights serve for the effects too."""
        whole = self.with_model.whole
        assert whole is not None
        terms = self.with_model.as_sampled.objective.case_logliks(whole)
        return replace(self, slopes=[self.units.clusters.sum(terms)])


def read_draws(
    idata: Any,
    model: Any = None,
    scheme: str = "case_weight",
    covariate: Any = None,
    var_name: Any = None,
    by: Any = None,
    integrate: Any = None,
) -> Draws:
    return read_by_each(idata, model, scheme, covariate, var_name, [by], integrate)[0]


def read_by_each(
    idata: Any,
    model: Any,
    scheme: str,
    covariate: Any,
    var_name: Any,
    bys: Sequence[Any],
    integrate: Any,
) -> list[Draws]:
    tree = aligned_draws(idata)
    check_choice("scheme", scheme, SCHEMES)
    if model is None:
        if scheme != "case_weight" or covariate is not None:
            raise InputError("Every scheme but case weights needs the model. Pass it as model=.")
        if integrate is not None:
            raise InputError("integrate= needs the model. Pass it as well.")
        found = [_without_model(tree, var_name, by) for by in bys]
    else:
        subject = as_subject(model, var_name, integrate, tree)
        tree = in_order(tree, subject.coords())
        perturbations, sampled = subject.perturbations(scheme, covariate), Sampled(tree, subject)
        stored = variables_in(tree, "log_likelihood").get(subject.response_name)
        terms = None if stored is None else flat(stored)
        terms = terms if terms is not None and terms.shape[1] > 1 else None
        check_belongs(sampled, terms)
        found = [_with_model(sampled, terms, perturbations, by) for by in bys]
    first = found[0]
    if (count := len(first.slopes[0])) < _FEWEST_DRAWS:
        raise InputError(f"The posterior has only {counted(count, 'draw')}. Sample at least 400.")
    values, names = first.parameters, first.names
    if not names:
        values, names = first.slopes[0].sum(axis=1)[:, None], ["the log-likelihood"]
    caveats = density_caveats(first.sampled) if first.sampled else []
    caveats += sampler_caveats(tree, values, names, first.n_chains)
    for draws in found:
        draws.caveats.extend(caveats)
    return found


def _without_model(tree: xr.DataTree, var_name: Any, by: Any) -> Draws:
    stored = StoredCases.of(tree, var_name)
    units = stored.units(by)
    posterior = variables_in(tree, "posterior")
    effects = [key for key, own in posterior.items() if len(units.labels) in own.shape[2:]]
    chosen = {key: own for key, own in posterior.items() if stored.is_parameter(key, own)}
    caveats = stored.caveats + [posterior_notes.effects_held(effects)] * bool(
        effects and by is not None
    )
    return Draws(
        [units.clusters.sum(terms := stored.terms())],
        stored.n_chains,
        units,
        np.hstack([np.zeros((len(terms), 0)), *map(flat, chosen.values())], dtype=float),
        [name for key, own in chosen.items() for name in cell_names(key, own)],
        stored.labels,
        stored.observed(),
        caveats,
        partial(Recording.stored, tree, next(iter(stored.variables)), stored.labels),
        tree,
        list(stored.variables),
    )


def _with_model(
    sampled: Sampled, terms: Array | None, perturbations: list[Perturbation], by: Any
) -> Draws:
    subject, scheme = sampled.subject, perturbations[0].scheme
    caveats, units = subject.term_caveats(), units_of(subject, by)
    terms_serve = subject.conditional is None and (by is None or not subject.is_dependent)
    if scheme == "case_weight" and terms is not None and terms_serve:
        slopes = [units.clusters.sum(terms)]
    else:
        slopes = [
            units.clusters.of(sampled.objective, partial(_slopes, sampled.points, own), scheme)
            for own in perturbations
        ]
    if by is not None and (effects := subject.effects_left_in()):
        caveats.append(posterior_notes.effects_held(effects))

    # A latent value for each case would make the sensitivity n × n.
    names = subject.objective.names
    variables = [name.partition("[")[0] for name in names]
    sizes, most = Counter(variables), max(len(subject.labels) - 1, _MOST_PER_CASE_PARAMETERS)
    kept = [i for i, variable in enumerate(variables) if sizes[variable] <= most]
    return Draws(
        slopes,
        sampled.posterior.sizes["chain"],
        units,
        sampled.natural[:, kept],
        [names[i] for i in kept],
        subject.labels,
        subject.observed() if subject.observed().size else None,
        caveats,
        subject.recording,
        sampled.tree,
        [subject.response_name],
        sampled,
    )


def _slopes(points: Array, perturbation: Perturbation, objective: Objective) -> Array:
    return objective.slopes(points, perturbation)
