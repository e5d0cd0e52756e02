"""Several posteriors of the same responses, cross-validated over the same units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from pminfluence._conclusions.comparable import comparable
from pminfluence._core.compat import arviz_se
from pminfluence._core.errors import InputError
from pminfluence._core.notes import influence_notes
from pminfluence._core.notes.note import Note, warned
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array, Seed
from pminfluence._core.wording import quoted
from pminfluence._data.posterior_trees import is_posterior, variables_in
from pminfluence._fitting.recording import Responses
from pminfluence._models.sources import held_by
from pminfluence._posterior.loo import Integrate, cross_validate, standard_error
from pminfluence._posterior.reading import Posterior, read_question
from pminfluence._results.units import Clusters, Units


class Pointwise(NamedTuple):
    units: Units
    """In the first posterior's order."""
    elpds: Array
    """Posteriors × units."""
    n_recomputed: list[int]
    n_unreliable: list[int]
    caveats: list[Note]


def pointwise(
    posteriors: Mapping[Any, Posterior],
    by: Any,
    integrate: Integrate,
    random_seed: Seed,
    runner: Runner,
    about: Callable[[Any, Note], Note] = influence_notes.of_a_model,
) -> Pointwise:
    """`about` words a caveat as one of the named posterior's."""
    every, (orders, caveats) = list(posteriors.values()), _orders(posteriors)
    kinds = [p.units(None) for p in every] if by is None else _clusters(every, orders, by)
    elpds, n_recomputed, n_unreliable = [], [], []
    for (name, posterior), units, order in zip(posteriors.items(), kinds, orders):
        found = cross_validate(posterior, units, integrate, random_seed, runner)
        elpds.append(found.elpd[order] if by is None else found.elpd)
        n_recomputed.append(int(np.sum(found.methods != "psis")))
        n_unreliable.append(int(np.sum(found.is_unreliable)))
        caveats += [about(name, note) for note in found.caveats]
    return Pointwise(kinds[0], np.array(elpds), n_recomputed, n_unreliable, caveats)


def _orders(posteriors: Mapping[Any, Posterior]) -> tuple[list[Array], list[Note]]:
    """Where each of the first one's cases stands in each. Unlike responses are refused."""
    (first_name, first), *others = posteriors.items()
    orders, caveats = [np.arange(len(first.labels))], []
    for name, other in others:
        a, b = (Responses(p.labels, p.observed, p.recording()) for p in (first, other))
        what = f"posteriors {quoted([first_name])} and {quoted([name])}"
        has_models = first.sampled and other.sampled
        order, notes = comparable(
            a, b, what, "posteriors with models" if has_models else "posteriors"
        )
        orders.append(order)
        caveats += notes
    stored = [variables_in(p.tree, "log_likelihood") for p in posteriors.values() if not p.sampled]
    if any("__obs__" in terms.dims for variables in stored for terms in variables.values()):
        caveats.append(influence_notes.bambi_positions())
    return orders, caveats


def _clusters(posteriors: Sequence[Posterior], orders: Sequence[Array], by: Any) -> list[Units]:
    """As the first model that knows `by` has them: a pooled model has no groups of its own."""
    refusals = []
    for posterior, order in zip(posteriors, orders):
        try:
            units = posterior.units(by)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        assert units.clusters.codes is not None
        codes = units.clusters.codes[order]
        return [replace(units, clusters=Clusters(codes[np.argsort(other)])) for other in orders]
    raise refusals[0]


def is_with_draws(candidate: object) -> bool:
    """Whether it is a posterior, a pair of a model and one, or an object that holds both."""
    return (
        isinstance(candidate, tuple | list)
        or is_posterior(candidate)
        or hasattr(candidate, "idata")
    )


def read_candidate(name: Any, candidate: Any, var_name: Any, integrate: Integrate) -> Posterior:
    pair = (None, candidate) if is_posterior(candidate) else candidate
    if hasattr(candidate, "idata"):
        pair = held_by(candidate)
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not any(map(is_posterior, pair)):
        raise InputError(
            f"{quoted([name])} must be a pair (model, idata), as the others are. Compare fits "
            "with fits, and posteriors with posteriors."
        )
    return read_question(pair[1], pair[0], var_name, None, integrate)


def ranking(found: Pointwise, names: Sequence[Any]) -> pd.DataFrame:
    elpds = found.elpds[:, found.units.counted]
    best = elpds[elpds.sum(axis=1).argmax()]
    columns = {
        "elpd": elpds.sum(axis=1),
        "se": list(map(arviz_se, elpds)),
        "elpd_diff": (best - elpds).sum(axis=1),
        "dse": list(map(standard_error, best - elpds)),
        "weight": stacking_weights(elpds),
        "n_recomputed": found.n_recomputed,
        "n_unreliable": found.n_unreliable,
    }
    table = pd.DataFrame(columns, pd.Index(list(names), name="model", tupleize_cols=False))
    table.attrs.update(left_out=found.units.noun, notes=list(warned(found.caveats)))
    return table.sort_values("elpd", ascending=False, kind="stable")


def stacking_weights(elpds: Array) -> Array:
    """Those of the mixture that best predicts the units left out (Yao et al. 2018).

    They maximise Σᵢ log Σₖ wₖ pₖᵢ − n Σₖ wₖ over w ≥ 0, whose top has Σₖ wₖ = 1.
    """
    densities = special.softmax(elpds, axis=0)

    def loss(weights: Array) -> tuple[float, Array]:
        mixture = weights @ densities
        return weights.sum() - np.log(mixture).mean(), 1 - (densities / mixture).mean(axis=1)

    start, bounds = np.full(len(elpds), 1 / len(elpds)), [(1e-12, None)] * len(elpds)
    options = {"ftol": 1e-15, "gtol": 1e-10}
    weights = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x
    weights[weights < 1e-9] = 0.0
    return weights / weights.sum()


def by_groupings(posteriors: Sequence[Posterior], difference: pd.Series) -> dict[str, pd.Series]:
    """The rows' differences, summed over the groups of each grouping that a model has."""
    sums = {}
    for posterior in posteriors:
        for name, grouping in (posterior.sampled.groupings() if posterior.sampled else {}).items():
            if name not in sums and len(grouping.labels) < len(difference):
                units = posterior.units(grouping)
                by_row = difference.to_numpy()[difference.index.get_indexer(posterior.labels)]
                sums[name] = pd.Series(units.clusters.sum(by_row[None])[0], units.labels)
    return sums
