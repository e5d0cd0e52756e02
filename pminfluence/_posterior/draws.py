"""From a posterior, and perhaps its model, to each case's slope at each draw."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._arrays import blocks
from pminfluence._checks import check_choice, unknown
from pminfluence._compat import as_datatree
from pminfluence._data.cases import case_labels
from pminfluence._data.lookup import Lookup
from pminfluence._errors import InputError
from pminfluence._fitting.objective import SCHEMES, Objective, Perturbation
from pminfluence._fitting.recording import Recording
from pminfluence._influence.units import Units, units_of
from pminfluence._models.integrated import as_subject
from pminfluence._models.parts import cell_labels
from pminfluence._posterior.checks import (
    NOT_THE_POSTERIOR,
    check_belongs,
    density_caveats,
    sampler_caveats,
)
from pminfluence._posterior.monte_carlo import efficiency_of, leave_out_weights
from pminfluence._posterior.sampled import Sampled
from pminfluence._posterior.trees import (
    SAMPLE_DIMS,
    axes_of,
    cell_names,
    counterpart,
    flat,
    variables_in,
)
from pminfluence._types import Array
from pminfluence._wording import counted, quoted

CHUNK = 2**18
"""The number of values that are worked on at a time."""
_KEPT_WEIGHTS = 2**23
_FEWEST_DRAWS = 30
_MOST_PER_CASE_PARAMETERS = 500
HOLDS_EFFECTS = (
    "These figures hold the latent effects {} fixed, so a cluster with an effect of its own seems "
    "to move nothing else, and its Pareto k is high. Pass the model, with integrate='auto'."
)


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
    caveats: list[str]
    recording: Callable[[], Recording | None]
    tree: xr.DataTree
    response: str
    sampled: Sampled | None = None
    _weights: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @property
    def with_model(self) -> Sampled:
        assert self.sampled
        return self.sampled

    @property
    def are_true(self) -> bool:
        return not any(NOT_THE_POSTERIOR in caveat for caveat in self.caveats)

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
            raise InputError(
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
    var_name: str | None = None,
    by: Any = None,
    integrate: Any = None,
) -> Draws:
    return read_by_each(idata, model, scheme, covariate, var_name, [by], integrate)[0]


def read_by_each(
    idata: Any,
    model: Any,
    scheme: str,
    covariate: Any,
    var_name: str | None,
    bys: Sequence[Any],
    integrate: Any,
) -> list[Draws]:
    tree = as_datatree(idata)
    check_choice("scheme", scheme, SCHEMES)
    if model is None:
        if scheme != "case_weight" or covariate is not None:
            raise InputError("Every scheme but case weights needs the model. Pass it as model=.")
        if integrate is not None:
            raise InputError("integrate= needs the model. Pass it as well.")
        found = [_without_model(tree, var_name, by) for by in bys]
    else:
        subject = as_subject(model, var_name, integrate)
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


def stored_terms(tree: xr.DataTree) -> dict[str, xr.DataArray]:
    """Stan's stay among the draws, unless the converter is told their name."""
    drawn = variables_in(tree, "posterior")
    among = {name: own for name, own in drawn.items() if name in ("log_lik", "log_likelihood")}
    return variables_in(tree, "log_likelihood") or among


def _without_model(tree: xr.DataTree, var_name: str | None, by: Any) -> Draws:
    if not (stored := stored_terms(tree)):
        raise InputError(
            "The posterior has no log_likelihood group. Pass the model as well, and it is computed."
        )
    if var_name is None and len(stored) > 1:
        raise InputError(f"The log-likelihood has {quoted(stored)}. Choose one with var_name=.")
    name = next(iter(stored)) if var_name is None else var_name
    if name not in stored:
        raise unknown("observed variable", name, stored)
    variable = stored[name]
    terms = flat(variable)
    if terms.shape[1] < 2:
        raise InputError(
            f"The log-likelihood of {quoted([name])} is one term, as a series' or a process's is. "
            "Pass the model as well, and each case's term is computed."
        )
    index = cell_labels(axes_of(variable))
    labels = case_labels(index)
    case_dims = tuple(dim for dim in variable.dims if dim not in SAMPLE_DIMS)
    known = variables_in(tree, "constant_data") | variables_in(tree, "observed_data")
    table = pd.DataFrame(
        {key: own.values.ravel() for key, own in known.items() if own.dims == case_dims}, labels
    )
    observed = counterpart(tree, "observed_data", name, variable)
    observed = known.get(name) if observed is None else observed
    units = Units(labels, np.ones(len(labels), bool), table)
    if by is not None:
        shape = tuple(variable.sizes[dim] for dim in case_dims)
        # A dimension that the sampler named has no labels of the user's.
        is_unnamed = len(shape) == 1 and re.search(r"_dim_\d+$|^__obs__$", str(case_dims[0]))
        is_foreign = isinstance(by, pd.Series) and not labels.isin(by.index).all()
        lookup = Lookup(
            table, index, np.arange(len(labels)), shape, bool(is_unnamed and is_foreign)
        )
        units = units.clustered(lookup.column(by, "by"))

    posterior = variables_in(tree, "posterior").items() if by is not None else ()
    effects = [key for key, own in posterior if len(units.labels) in own.shape[2:]]
    pieces, names = [np.zeros((len(terms), 0))], []
    for key, own in variables_in(tree, "posterior").items():
        per_case = set(case_dims) & set(own.dims) or own.shape[2:] == variable.shape[2:]
        if not per_case and own.dtype.kind in "biuf" and own.shape[:2] == variable.shape[:2]:
            pieces.append(flat(own))
            names += cell_names(key, own)
    return Draws(
        [units.clusters.sum(terms)],
        variable.sizes["chain"],
        units,
        np.hstack(pieces, dtype=float),
        names,
        labels,
        observed.values.reshape(-1, 1)
        if observed is not None and observed.size == len(labels)
        else None,
        [HOLDS_EFFECTS.format(quoted(effects))] if effects else [],
        partial(Recording.stored, tree, name, labels),
        tree,
        name,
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
        caveats.append(HOLDS_EFFECTS.format(quoted(effects)))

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
        subject.response_name,
        sampled,
    )


def _slopes(points: Array, perturbation: Perturbation, objective: Objective) -> Array:
    return objective.slopes(points, perturbation)
