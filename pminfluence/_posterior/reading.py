"""A user's posterior, perhaps with its model, read and checked once for every diagnostic."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array
from pminfluence._core.budget import Budget
from pminfluence._core.compat import as_datatree
from pminfluence._core.errors import InputError, unknown
from pminfluence._core.notes import Code, Note
from pminfluence._core.wording import TRIAL, Items, counted, printable, quoted
from pminfluence._data.cases import Grouping, case_labels, columns_behind, frame_labels
from pminfluence._data.frames import Lookup, as_frame
from pminfluence._data.posterior_trees import (
    SAMPLE_DIMS,
    axes_of,
    cell_names,
    counterpart,
    flat,
    is_posterior,
    stored_priors,
    variables_in,
)
from pminfluence._fitting.fit import Fit
from pminfluence._fitting.observed import Recording
from pminfluence._models.parameters import cell_labels
from pminfluence._models.sampled import Sampled, with_its_model
from pminfluence._models.sources import Source, held_by, is_model, read_source
from pminfluence._models.trial_model import OUTCOMES
from pminfluence._posterior.checks import (
    Regions,
    check_belongs,
    check_not_stuck,
    density_caveats,
    gravest,
    look,
    sampler_caveats,
)
from pminfluence._posterior.matching import Matcher
from pminfluence._results.units import Units, units_of

# A posterior as people have it (sliced, stacked, reordered), laid out as chain × draw again.

_BY_DRAW = ("posterior", "log_likelihood", "sample_stats", "log_prior", "posterior_predictive")


def aligned_draws(idata: Any) -> xr.DataTree:
    """Every group that has a value for each draw gets the posterior's draws, in their order."""
    if isinstance(idata, xr.Dataset):
        idata = xr.DataTree.from_dict({"posterior": idata})
    tree = as_datatree(idata)
    groups = {str(name): group.to_dataset() for name, group in tree.children.items()}
    drawn = {name: _with_chains(groups[name]) for name in _BY_DRAW if name in groups}
    drawn = {name: values for name, values in drawn.items() if set(SAMPLE_DIMS) <= set(values.dims)}
    drawn = {name: _drawn_variables(values) for name, values in drawn.items()}
    for dim in SAMPLE_DIMS if drawn else ():
        drawn = _along(dim, drawn)
    return xr.DataTree.from_dict(groups | drawn)


def _with_chains(group: xr.Dataset) -> xr.Dataset:
    for dim, index in group.indexes.items():
        is_stacked = isinstance(index, pd.MultiIndex) and set(index.names) == set(SAMPLE_DIMS)
        if is_stacked and dim in group.dims:
            return _unstacked(group, str(dim), index)
    if "draw" in group.dims and "chain" not in group.dims:
        return group.expand_dims("chain")
    return group


def _drawn_variables(group: xr.Dataset) -> xr.Dataset:
    constant = [name for name, values in group.items() if not set(SAMPLE_DIMS) <= set(values.dims)]
    return group.drop_vars(constant).transpose(*SAMPLE_DIMS, ...)


def _unstacked(group: xr.Dataset, dim: str, index: pd.MultiIndex) -> xr.Dataset:
    """A random subset, as `az.extract` takes, has no whole chains. It is read as one."""
    chains, draws = (index.get_level_values(name) for name in SAMPLE_DIMS)
    if index.is_unique and chains.nunique() * draws.nunique() == len(index):
        return group.unstack(dim).sortby(list(SAMPLE_DIMS))
    order = np.lexsort((draws, chains))
    plain = group.isel({dim: order}).drop_vars([dim, *SAMPLE_DIMS]).rename_dims({dim: "draw"})
    labels = [f"{chain}, {draw}" for chain, draw in zip(chains[order], draws[order])]
    return plain.assign_coords(draw=np.array(labels, dtype=object)).expand_dims("chain")


def _along(dim: str, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Without labels, or with repeated ones, there is only the position to go by."""
    labels = {
        name: group.indexes[dim]
        for name, group in groups.items()
        if dim in group.indexes and group.indexes[dim].is_unique
    }
    if "posterior" not in labels:
        return groups
    wanted = labels["posterior"]
    if "log_likelihood" in labels:
        wanted = wanted[wanted.isin(labels["log_likelihood"])]
        if not len(wanted):
            raise InputError(
                f"The groups posterior and log_likelihood have no {dim} in common. Slice the whole "
                "posterior object, and not its groups one by one."
            )
    return {
        name: group.isel({dim: labels[name].get_indexer(wanted)})
        if name in labels and not wanted.equals(labels[name]) and wanted.isin(labels[name]).all()
        else group
        for name, group in groups.items()
    }


# The cases as a posterior itself records them, when there is no model.


def stored_terms(tree: xr.DataTree) -> dict[str, xr.DataArray]:
    """Stan's stay among the draws, unless the converter is told their name."""
    drawn = variables_in(tree, "posterior")
    among = {
        name: values for name, values in drawn.items() if name in ("log_lik", "log_likelihood")
    }
    return variables_in(tree, "log_likelihood") or among


def _recorded(tree: xr.DataTree, group: str) -> list[Array]:
    return [x.values.ravel() for x in variables_in(tree, group).values() if x.dtype.kind in "biuf"]


def _case_dims(variable: xr.DataArray) -> tuple[Any, ...]:
    return tuple(dim for dim in variable.dims if dim not in SAMPLE_DIMS)


@dataclass(frozen=True, eq=False)
class StoredCases:
    tree: xr.DataTree
    variables: dict[str, xr.DataArray]
    index: pd.Index
    labels: pd.Index
    caveats: list[Note]
    table: pd.DataFrame | None
    """The user's `data=`, a row for each case."""

    @classmethod
    def of(cls, tree: xr.DataTree, var_name: Any, data: Any = None) -> "StoredCases":
        if not (stored := stored_terms(tree)):
            raise InputError(
                "The posterior has no log_likelihood group. Pass the model as well, and it is "
                "computed."
            )
        names = list(stored) if var_name is None else var_name
        variables = {}
        for name in names if isinstance(names, list | tuple) else [names]:
            if (key := name if name in stored else f"{name}_observed") not in stored:
                raise unknown("observed variable", name, stored)
            variables[key] = stored[key]
        if sum(flat(values).shape[1] for values in variables.values()) < 2:
            raise InputError(
                f"The log-likelihood of {quoted(variables)} is one term, as a series' or a "
                "process's is. Pass the model as well, and each case's term is computed."
            )
        labelled = [_labelled(tree, name, values) for name, values in variables.items()]
        table = None
        if data is not None:
            frame = as_frame(data)
            for i, ((name, index, notes), values) in enumerate(zip(labelled, variables.items())):
                response = counterpart(tree, "observed_data", *values)
                is_known = response is not None and response.size == len(index)
                response = response.values.ravel() if is_known else None
                labels = frame_labels(frame, index, response, _recorded(tree, "constant_data"))
                labelled[i] = name, labels, notes
            table = pd.concat([frame] * len(labelled))
        index = labelled[0][1]
        if len(labelled) > 1:
            pairs = [(name, label) for name, axis, _ in labelled for label in case_labels(axis)]
            index = pd.Index(pairs, dtype=object, tupleize_cols=False)
        caveats = [note for *_, axis_notes in labelled for note in axis_notes]
        return cls(tree, variables, index, case_labels(index), caveats, table)

    @classmethod
    def none(cls, tree: xr.DataTree) -> "StoredCases":
        """For a question about the priors, which needs no likelihood."""
        if not (drawn := variables_in(tree, "posterior")):
            raise InputError("There is no posterior group. Pass what the sampler returned.")
        samples = [next(iter(drawn.values())).sizes[dim] for dim in SAMPLE_DIMS]
        empty = xr.DataArray(np.zeros((*samples, 0)), dims=[*SAMPLE_DIMS, "case"])
        return cls(tree, {"": empty}, pd.RangeIndex(0), pd.RangeIndex(0), [], None)

    @property
    def n_chains(self) -> int:
        return next(iter(self.variables.values())).sizes["chain"]

    def terms(self) -> Array:
        pieces = [flat(values) for values in self.variables.values()]
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    def observed(self) -> Array | None:
        parts = [counterpart(self.tree, "observed_data", *item) for item in self.variables.items()]
        if any(values is None for values in parts) or sum(values.size for values in parts) != len(
            self.labels
        ):
            return None
        return np.concatenate([values.values.ravel() for values in parts])[:, None]

    def is_parameter(self, name: str, drawn: xr.DataArray) -> bool:
        # A sampler's own variables: a transformed s_log__, Stan's lp__, and brms's log prior.
        if name.endswith("__") or name == "lprior":
            return False
        if not len(self.labels):
            return name in stored_priors(self.tree) or drawn.dims == SAMPLE_DIMS
        for key, values in self.variables.items():
            is_missing = name in (whole := key.removesuffix("_observed"), f"{whole}_unobserved")
            is_by_case = (
                set(_case_dims(values)) & set(drawn.dims)
                or drawn.shape[2:] == values.shape[2:] != ()
            )
            if is_missing or is_by_case or drawn.shape[:2] != values.shape[:2]:
                return False
        return drawn.dtype.kind in "biuf"

    def units(self, by: Any) -> Units:
        first, count = next(iter(self.variables.values())), len(self.labels)
        dims = _case_dims(first) if len(self.variables) == 1 else ()
        known = variables_in(self.tree, "constant_data") | variables_in(self.tree, "observed_data")
        columns = {
            key: values.values.ravel()
            for key, values in known.items()
            if values.dims == dims != () and values.size == count
        }
        table = pd.DataFrame(columns, self.labels) if self.table is None else self.table
        units = Units(self.labels, np.ones(count, bool), table.set_axis(self.labels))
        if by is None:
            return units
        if isinstance(by, str) and by not in table and (shared := self._shared(by)):
            return units.grouped(shared)
        shape = tuple(first.sizes[dim] for dim in dims) or (count,)
        # A dimension that the sampler named has no labels of the user's.
        is_unnamed = len(dims) == 1 and re.search(r"_dim_\d+$|^__obs__$", str(dims[0]))
        is_foreign = isinstance(by, pd.Series) and not self.labels.isin(by.index).all()
        by_order = bool(is_unnamed and is_foreign)
        lookup = Lookup(units.table, self.index, np.arange(count), shape, by_order)
        return units.clustered(lookup.column(by, "by"))

    def used_columns(self) -> Array:
        """As far as the posterior records the model's data."""
        table = self.units(None).table
        assert table is not None
        arrays = [*_recorded(self.tree, "constant_data"), *_recorded(self.tree, "observed_data")]
        used = columns_behind([x for x in arrays if len(x) == len(table)], table)
        return table.columns.isin(table.columns if self.table is None else used)

    def _shared(self, dim: str) -> Grouping | None:
        """The cases of several variables by a dimension that they all have."""
        if len(self.variables) < 2 or any(
            dim not in values.dims for values in self.variables.values()
        ):
            return None
        first = next(iter(self.variables.values()))
        cells = [values.isel(chain=0, draw=0) for values in self.variables.values()]
        codes = [np.indices(cell.shape)[cell.dims.index(dim)].ravel() for cell in cells]
        return Grouping.of(first.get_index(dim), np.concatenate(codes))


def _labelled(tree: xr.DataTree, key: str, terms: xr.DataArray) -> tuple[str, pd.Index, list[Note]]:
    """PyMC splits a variable with missing values, and numbers the observed ones from 0 again."""
    index = cell_labels(axes_of(terms) or [pd.RangeIndex(1)])
    name, drawn = key.removesuffix("_observed"), variables_in(tree, "posterior")
    if name == key:
        return key, index, []
    whole, given = drawn.get(name), variables_in(tree, "observed_data").get(key)
    if whole is not None:
        values = flat(whole)
        is_observed = np.ptp(values, axis=0) == 0
        axes = axes_of(whole)
        if is_observed.sum() > len(index) and len(axes) > 1:
            # A case is a row of several values, and has a term unless only whole rows are missing.
            rows = cell_labels(axes[:-1])
            has_term = is_observed.reshape(len(rows), -1).any(axis=1) | (len(rows) == len(index))
            if has_term.sum() == len(index):
                left_out = _left_out(name, int(np.sum(~has_term)))
                return name, rows[has_term], [left_out] * (not has_term.all())
        if is_observed.sum() == len(index) and (
            given is None or np.allclose(values[0, is_observed], given.values.ravel())
        ):
            left_out = _left_out(name, int(np.sum(~is_observed)))
            return name, cell_labels(axes_of(whole))[is_observed], [left_out]
    if whole is not None or f"{name}_unobserved" in drawn:
        index = pd.Index([f"{key}[{printable(label)}]" for label in index], name=index.name)
    caveat = Note(
        f"If {quoted([name])} has missing values, the cases named are counted among the observed "
        "ones alone, and are not your rows. Pass the model as well, which knows them."
    )
    return key, index, [caveat]


def _left_out(name: str, count: int) -> Note:
    return Note(f"Left out {counted(count, 'missing response')} of {quoted([name])}.")


# A user's posterior, perhaps with its model, read and checked once for every diagnostic.

NEEDS_THE_MODEL = Note("Pass the model as well.")
NEEDS_ALL_VARIABLES = Note("Pass the posterior with all of the model's variables.")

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
        return not any(note.code is Code.NOT_THE_POSTERIOR for note in self.caveats)

    @property
    def has_priors(self) -> bool:
        if self.sampled and self.sampled.points_for_priors is not None:
            return bool(self.sampled.widths)
        return bool(stored_priors(self.tree))

    @cached_property
    def matcher(self) -> Matcher:
        sampled = self.with_model
        assert sampled.sampler_points is not None
        return Matcher(sampled.model, sampled.sampler_points, self.n_chains)

    @cached_property
    def regions(self) -> Regions | None:
        """That the draws never visit. They can be sought only with the model."""
        if (sampled := self.sampled) is None or (points := sampled.sampler_points) is None:
            return None
        is_exempt = np.zeros(points.shape[1], bool)
        if own := sampled.own_discrete:
            is_exempt[own.coordinates] = True
        return look(sampled.model, points, is_exempt)

    @property
    def doubt(self) -> Note | None:
        """Why nothing can be cleared, however well each change is settled."""
        codes = Code.NOT_THE_POSTERIOR, Code.OTHER_DENSITY
        if note := gravest(self.caveats) or next(
            (n for n in self.caveats if n.code in codes), None
        ):
            return note
        if self.regions is None:
            remedy = NEEDS_ALL_VARIABLES if self.sampled else NEEDS_THE_MODEL
            return Note(
                f"The draws alone can't show another mode, or a row that bounds the range. {remedy}"
            )
        return self.regions.cut

    def budget(self) -> Budget:
        """For a report, by the work that the sampler did. Without a model nothing is costly."""
        if self.sampled is None:
            return Budget()
        steps = variables_in(self.tree, "sample_stats").get("n_steps")
        mean_steps = None if steps is None else float(steps.mean())
        return Budget.of_sampling(len(self.parameters), mean_steps, self.sampled.model.cost)

    @property
    def case_noun(self) -> str:
        return self.sampled.observed_model.case_noun if self.sampled else "row"

    def used_columns(self) -> Array:
        return (self.stored or self.with_model.observed_model).used_columns()

    @cached_property
    def trials(self) -> Units | None:
        if self.sampled is None or (model := self.sampled.trial_model) is None:
            return None
        pairs = zip(self.labels[model.rows], np.array(OUTCOMES)[model.outcomes].tolist())
        labels = case_labels(pd.Index(list(pairs), dtype=object, tupleize_cols=False))
        return Units(labels, np.ones(len(labels), bool), copies=model.copies)

    def units(self, by: Any, may_be_trials: bool = False) -> Units:
        """The model's own "trial", as in a meta-analysis, comes before ours."""
        is_trial = isinstance(by, str) and by == TRIAL.word
        if is_trial and may_be_trials and self.trials and not self.with_model.has_name(by):
            return self.trials
        try:
            if self.stored:
                return self.stored.units(by)
            return units_of(self.with_model.observed_model, by, may_overlap=True)
        except InputError as error:
            if not is_trial:
                raise
            raise InputError(
                f"{error} Single trials can be left out of a model of plain binomial counts, by "
                "diagnose, claim_influence, posterior_deletion, posterior_without and fragility."
            ) from None


def read_posterior(
    idata: Any,
    model: Any = None,
    var_name: Any = None,
    integrate: Any = None,
    data: Any = None,
    by_quadrature: bool = False,
    needs_cases: bool = True,
) -> Posterior:
    tree = aligned_draws(idata)
    if model is None:
        if not (integrate is None or (isinstance(integrate, str) and integrate == "auto")):
            raise InputError("integrate= needs the model. Pass it as well.")
        has_cases = needs_cases or stored_terms(tree)
        posterior = _without_model(
            tree, StoredCases.of(tree, var_name, data) if has_cases else StoredCases.none(tree)
        )
    else:
        if is_model(model):
            model = read_source(model, tree, data)
        var_name = model.all_observed(var_name) if isinstance(model, Source) else var_name
        posterior = _with_model(
            with_its_model(tree, model, var_name, integrate, data, by_quadrature)
        )
    values, names = posterior.parameters, posterior.names
    if posterior.sampled:
        posterior.caveats.extend(density_caveats(posterior.sampled))
    elif not names and posterior.terms is not None:
        values, names = posterior.terms.sum(axis=1)[:, None], ["the log-likelihood"]
    posterior.caveats.extend(sampler_caveats(posterior.tree, values, names, posterior.n_chains))
    return posterior


def read_question(
    idata: Any,
    model: Any,
    var_name: Any = None,
    data: Any = None,
    integrate: Any = "auto",
    needs_cases: bool = True,
) -> Posterior:
    """As `diagnose` reads them, so that a report's figures can be followed up."""
    if is_posterior(model) and not is_posterior(idata):
        idata, model = model, idata
    if not is_model(model) and not isinstance(model, Fit) and (held := held_by(model)):
        model = held[0]
    return read_posterior(idata, model, var_name, integrate, data, needs_cases=needs_cases)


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
        caveats.append(not_finite_note(names[~is_finite]))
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


def not_finite_note(names: Items) -> Note:
    return Note(f"{quoted(names)} is not finite at some draws, and is not judged.")
