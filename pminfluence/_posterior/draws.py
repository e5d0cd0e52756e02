"""From a posterior, and perhaps its model, to each case's slope at each draw."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from pminfluence._checks import check_choice, unknown
from pminfluence._compat import as_datatree
from pminfluence._data.cases import case_labels
from pminfluence._data.lookup import Lookup
from pminfluence._errors import InputError
from pminfluence._fitting.objective import CASE_WEIGHT, SCHEMES, Objective, Perturbation
from pminfluence._fitting.recording import Recording
from pminfluence._fitting.subject import Subject
from pminfluence._influence.units import Units, units_of
from pminfluence._models.integrated import as_subject
from pminfluence._models.parts import cell_labels
from pminfluence._types import Array
from pminfluence._wording import counted, listing, quoted

_SAMPLE_DIMS = ("chain", "draw")
_FEWEST_DRAWS = 30
_MOST_PER_CASE_PARAMETERS = 500
_HOLDS_EFFECTS = (
    "These figures hold the latent effects {} fixed, so a cluster with an effect of its own seems "
    "to move nothing else, and its Pareto k is high. Pass the model, with integrate='auto'."
)
_NOT_THIS_MODELS = "The posterior is not this model's"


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

    def by_chain(self, values: Array) -> Array:
        return values.reshape(self.n_chains, -1, values.shape[-1])

    def efficiency(self) -> float:
        """The parameters' mean effective sample size, over the number of draws."""
        moving = self.parameters[:, self.parameters.std(axis=0) > 0][:, :200]
        if not moving.size:
            return 1.0
        sizes = array_stats.ess(self.by_chain(moving), chain_axis=0, draw_axis=1, method="mean")
        return float(np.nan_to_num(np.mean(sizes) / len(moving), nan=1.0))


def read_draws(
    idata: Any,
    model: Any = None,
    scheme: str = "case_weight",
    covariate: Any = None,
    var_name: str | None = None,
    by: Any = None,
    integrate: Any = None,
) -> Draws:
    tree = as_datatree(idata)
    check_choice("scheme", scheme, SCHEMES)
    if model is None:
        if scheme != "case_weight" or covariate is not None:
            raise InputError("Every scheme but case weights needs the model. Pass it as model=.")
        if integrate is not None:
            raise InputError("integrate= needs the model. Pass it as well.")
        draws = _without_model(tree, var_name, by)
    else:
        draws = _with_model(tree, as_subject(model, var_name, integrate), scheme, covariate, by)
    if (count := len(draws.slopes[0])) < _FEWEST_DRAWS:
        raise InputError(f"The posterior has only {counted(count, 'draw')}. Sample at least 400.")
    draws.caveats.extend(_sampler_caveats(tree, draws))
    return draws


def _variables(tree: xr.DataTree, group: str) -> dict[str, xr.DataArray]:
    if group not in tree.children:
        return {}
    return {str(name): values for name, values in tree[group].to_dataset().data_vars.items()}


def _flat(variable: xr.DataArray) -> Array:
    if not set(_SAMPLE_DIMS) <= set(variable.dims):
        raise InputError(
            f"{quoted([variable.name])} needs the dimensions chain and draw. Pass the posterior as "
            "the sampler returned it, not stacked or extracted."
        )
    values = variable.transpose(*_SAMPLE_DIMS, ...).values
    return values.reshape(values.shape[0] * values.shape[1], -1)


def _axes(variable: xr.DataArray) -> list[pd.Index]:
    return [variable.get_index(dim) for dim in variable.dims if dim not in _SAMPLE_DIMS]


def _without_model(tree: xr.DataTree, var_name: str | None, by: Any) -> Draws:
    stored = _variables(tree, "log_likelihood")
    if not stored:
        raise InputError(
            "The posterior has no log_likelihood group. Pass the model as well, and it is computed."
        )
    if var_name is None and len(stored) > 1:
        raise InputError(f"The log-likelihood has {quoted(stored)}. Choose one with var_name=.")
    name = next(iter(stored)) if var_name is None else var_name
    if name not in stored:
        raise unknown("observed variable", name, stored)
    variable = stored[name]
    terms = _flat(variable)
    if terms.shape[1] < 2:
        raise InputError(
            f"The log-likelihood of {quoted([name])} is one term, as a series' or a process's is. "
            "Pass the model as well, and each case's term is computed."
        )
    index = cell_labels(_axes(variable))
    labels = case_labels(index)
    case_dims = tuple(dim for dim in variable.dims if dim not in _SAMPLE_DIMS)
    known = _variables(tree, "constant_data") | _variables(tree, "observed_data")
    table = pd.DataFrame(
        {key: own.values.ravel() for key, own in known.items() if own.dims == case_dims}, labels
    )
    observed = known.get(name)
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

    posterior = _variables(tree, "posterior").items() if by is not None else ()
    effects = [key for key, own in posterior if len(units.labels) in own.shape[2:]]
    pieces, names = [np.zeros((len(terms), 0))], []
    for key, own in _variables(tree, "posterior").items():
        per_case = set(case_dims) & set(own.dims) or own.shape[2:] == variable.shape[2:]
        if not per_case and own.dtype.kind in "biuf" and own.shape[:2] == variable.shape[:2]:
            pieces.append(_flat(own))
            cells = product(*_axes(own))
            names += [f"{key}[{', '.join(map(str, cell))}]" if cell else key for cell in cells]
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
        [_HOLDS_EFFECTS.format(quoted(effects))] if effects else [],
        partial(Recording.stored, tree, name, labels),
    )


def _with_model(tree: xr.DataTree, subject: Subject, scheme: str, covariate: Any, by: Any) -> Draws:
    if "posterior" not in tree.children:
        raise InputError("There is no posterior group. Pass what the sampler returned.")
    perturbations, objective = subject.perturbations(scheme, covariate), subject.objective
    natural = subject.natural_draws(tree["posterior"])
    stored = _variables(tree, "log_likelihood").get(subject.response_name)
    terms = None if stored is None else _flat(stored)
    if terms is not None and terms.shape[1] == 1:
        terms = None
    sampled, given = subject.conditional or subject, None
    # A posterior may leave out effects, which the integrated terms don't need.
    with contextlib.suppress(InputError):
        given = sampled.natural_draws(tree["posterior"])
    caveats = [] if given is None else _check_belongs(tree, sampled, given, terms)
    caveats += subject.term_caveats()
    units = units_of(subject, by)
    terms_serve = sampled is subject and (by is None or not subject.is_dependent)
    if scheme == "case_weight" and terms is not None and terms_serve:
        slopes = [units.clusters.sum(terms)]
    else:
        points = objective.points(natural)
        ready = objective.ready_for(points)
        slopes = [
            units.clusters.of(ready, partial(_slopes, points, own), scheme) for own in perturbations
        ]
    if by is not None and (effects := subject.effects_left_in()):
        caveats.append(_HOLDS_EFFECTS.format(quoted(effects)))

    # A latent value for each case would make the sensitivity n × n.
    variables = [name.partition("[")[0] for name in objective.names]
    sizes, most = Counter(variables), max(objective.n_cases - 1, _MOST_PER_CASE_PARAMETERS)
    kept = [i for i, variable in enumerate(variables) if sizes[variable] <= most]
    return Draws(
        slopes,
        tree["posterior"].sizes["chain"],
        units,
        natural[:, kept],
        [objective.names[i] for i in kept],
        subject.labels,
        subject.observed() if subject.observed().size else None,
        caveats,
        subject.recording,
    )


def _slopes(points: Array, perturbation: Perturbation, objective: Objective) -> Array:
    return objective.slopes(points, perturbation)


def _check_belongs(
    tree: xr.DataTree, subject: Subject, natural: Array, terms: Array | None
) -> list[str]:
    objective = subject.objective
    remedy = "Pass the one that was sampled from this model, with these data."
    recorded = _variables(tree, "observed_data").get(subject.response_name)
    if recorded is not None and (own := subject.observed()).size:
        values = recorded.values.ravel()
        own = own[:, 0] if values.size == len(own) else own.ravel()
        if values.size != own.size or not np.allclose(values, own, 1e-6, 0, equal_nan=True):
            raise InputError(f"{_NOT_THIS_MODELS}: it was given other responses. {remedy}")
    probes = np.linspace(0, len(natural) - 1, 5).astype(int)
    points = objective.points(natural[probes])
    gaps = np.abs(objective.natural(points) - natural[probes])
    if not (gaps <= 1e-3 * natural.std(axis=0) + 1e-5 * np.abs(natural).max(axis=0) + 1e-12).all():
        raise InputError(f"{_NOT_THIS_MODELS}: its draws lie outside the model's range. {remedy}")
    if terms is not None:
        if terms.shape != (len(natural), objective.n_cases) or not np.allclose(
            terms[probes], objective.slopes(points, CASE_WEIGHT), 1e-4, 1e-4
        ):
            raise InputError(
                f"{_NOT_THIS_MODELS}: its log_likelihood is not what the model gives at its draws. "
                f"{remedy} If it was, delete that group, and it is computed anew."
            )
        return []
    density = _variables(tree, "sample_stats").get("lp")
    if density is not None and density.size == len(natural):
        expected = subject.sampler_density(natural[probes])
        if expected is not None and np.ptp(_flat(density)[probes, 0] - expected) > 0.01:
            return [
                f"The posterior may not be this model's: the log-density that the sampler recorded "
                f"is not the model's, as when the priors or the predictors differ. {remedy}"
            ]
    return []


def _sampler_caveats(tree: xr.DataTree, draws: Draws) -> list[str]:
    caveats = []
    diverging = _variables(tree, "sample_stats").get("diverging")
    if diverging is not None and (count := int(diverging.sum())):
        caveats.append(
            f"The sampler had {counted(count, 'divergence')}, so the posterior's figures may be "
            "biased. Raise target_accept, or reparameterise the model."
        )
    values, names = draws.parameters, np.array(draws.names)
    if not values.size:
        values, names = draws.slopes[0].sum(axis=1)[:, None], np.array(["the log-likelihood"])
    moving = np.ptp(values, axis=0) > 0
    if moving.any() and len(values) >= 8 * draws.n_chains:
        chains = draws.by_chain(values[:, moving])
        if draws.n_chains == 1:
            chains = chains[0, : len(values) // 2 * 2].reshape(2, -1, moving.sum())
        with np.errstate(all="ignore"):
            r_hat = np.atleast_1d(array_stats.rhat(chains, chain_axis=0, draw_axis=1))
        if (poor := r_hat > 1.01).any():
            caveats.append(
                f"R-hat is above 1.01 for {listing(names[moving][poor], 4)} (up to "
                f"{r_hat[poor].max():.3f}): the chains have not mixed, and the posterior's figures "
                "may be wrong. Sample for longer."
            )
    return caveats
