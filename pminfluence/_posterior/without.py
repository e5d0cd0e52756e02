"""Draws of the posterior without some units."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core.budget import Budget
from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import warn, warned
from pminfluence._core.runner import Runner, generator
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Seed
from pminfluence._data.cases import locate
from pminfluence._data.posterior_trees import is_posterior
from pminfluence._models.variables import derived_names
from pminfluence._posterior.chains import StoppingRule
from pminfluence._posterior.draws import deletion_draws
from pminfluence._posterior.quantities import Quantities, usual_quantities
from pminfluence._posterior.reading import Posterior, read_question
from pminfluence._posterior.sets import by_weights
from pminfluence._posterior.settling import (
    SIZE_FOR_INTERVALS,
    DeletedPosterior,
    obstacle,
    settler_for,
)
from pminfluence._results.units import Units


@keeps_settings
def posterior_without(
    idata: Any,
    model: Any,
    cases: Any,
    *,
    by: Any = None,
    var_name: str | Sequence[str] | None = None,
    data: Any = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Any:
    """Draws of the posterior without all those cases, from short chains that start at yours.

    They are worth about 1,000 independent draws. A model that chains don't suit has its draws
    matched instead, and where either fails it is sampled again.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Fit, pm.Model or bambi.Model
    cases : label or list of labels
        Of groups, with ``by``. A group's own effects then follow their prior.
    by, var_name, data
        As for ``posterior_influence``.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    InferenceData or DataTree, as ``idata`` is
        Its ``posterior`` has your variables, ``Deterministic`` ones included, and as many chains.
        Each is several short ones, end to end. Its attributes give the ``method`` and the
        ``effective_size``.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> other = pmi.posterior_without(idata, fit, [16], random_seed=1, progressbar=False)
    >>> round(float(other["posterior"]["discharge"].mean()), 1)
    -0.6
    """
    posterior = read_question(idata, model, var_name, data)
    warned(posterior.caveats)
    runner, units = Runner(executor, progressbar), posterior.units(by)
    tree = tree_without(posterior, units, cases, generator(random_seed), runner)
    return in_type(type(idata if is_posterior(idata) else model), tree)


def in_type(kind: type, tree: xr.DataTree) -> Any:
    if issubclass(kind, xr.DataTree):
        return tree
    return kind(**{name: group.to_dataset() for name, group in tree.children.items()})


@keeps_settings
def tree_without(
    posterior: Posterior, units: Units, cases: Any, rng: np.random.Generator, runner: Runner
) -> xr.DataTree:
    chosen = np.unique(locate(units.labels, cases)).tolist()
    if not chosen:
        raise InputError("cases is empty. Give at least one label.")
    judged = usual_quantities(posterior, units.are_groups)
    if remedy := obstacle(judged):
        raise InputError(f"New draws need the model, and draws of all its variables. {remedy}")
    found = deleted_posterior(judged, units, chosen, rng, runner)
    return xr.DataTree.from_dict({"posterior": _as_dataset(posterior, found)})


def deleted_posterior(
    judged: Quantities, units: Units, chosen: list[int], rng: np.random.Generator, runner: Runner
) -> DeletedPosterior:
    """Without all those units: by chains, by sampling again, or with no model by weights."""
    draws = deletion_draws(judged.posterior, units, judged.values, judged.names, Budget())
    if not (settler := settler_for(judged, draws, rng, runner, Budget())):
        (weighted,) = by_weights(judged, draws, np.arange(len(judged.names)), [chosen])
        if not weighted.is_settled:
            warn(
                posterior_notes.unreliable_moves(units.noun, units.labels[chosen], obstacle(judged))
            )
        return weighted
    (found,) = settler.without([chosen], [StoppingRule(judged.is_light, SIZE_FOR_INTERVALS)])
    if found is None or not found.is_settled:
        (found,), caveats = settler.sampled_again([chosen])
        if found is None:
            raise FitError(" ".join(map(str, caveats)))
        warned(caveats)
    return found


def _as_dataset(posterior: Posterior, found: DeletedPosterior) -> xr.Dataset:
    assert found.points is not None
    given, model = posterior.with_model.posterior, posterior.with_model.model
    graph = model.graph
    derived = [name for name in derived_names(graph) if name in given or not graph.model[name].ndim]
    count = len(found.points) // posterior.n_chains * posterior.n_chains
    drawn = model.constrain(found.points[:count], given, derived)
    lacking = [name for name in given.data_vars if name not in drawn]
    warned([posterior_notes.not_drawn_again(lacking)] * bool(lacking))
    names = [name for name in dict.fromkeys([*given.data_vars, *derived]) if name in drawn]
    return drawn[names].assign_attrs(method=found.method, effective_size=found.effective_size)
