"""Whether the sampler has done its job, as far as its draws show."""

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from pminfluence._core.arrays import largest
from pminfluence._core.errors import InputError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._data.posterior_trees import variables_in

_HIGH_R_HAT = 1.01
"""The bar of Vehtari et al. (2021), which PyMC warns by too."""
UNMIXED_R_HAT = 1.05
"""Vehtari et al. (2021) ask for the first. Beyond the second no verdict can be trusted."""
_MOST_RANKED = 12
"""ArviZ's R-hat ranks the draws, which is slow. So only those that look worst get it."""
_MOST_COMPONENTS = 10
"""A longer vector is effects, and not a mixture's components."""
_SWITCHED = 0.1
"""Sorting K independent normal draws leaves 0.68 of their variance for K = 2, and 0.2 for K = 10.
If it leaves less than this, the components are well apart but change places."""


def check_not_stuck(values: Array) -> None:
    if not np.ptp(values, axis=0).any():
        raise InputError(
            "The draws never move: the sampler was stuck at one point, so they say nothing of the "
            "posterior. Check the model with model.debug(), and sample again."
        )


def sampler_caveats(
    tree: xr.DataTree, values: Array, names: list[str], n_chains: int
) -> list[Note]:
    caveats = []
    diverging = variables_in(tree, "sample_stats").get("diverging")
    if diverging is not None and (count := int(diverging.sum())):
        caveats.append(posterior_notes.divergences(count))
    moves = np.ptp(values.reshape(n_chains, -1, values.shape[1]), axis=1).any(axis=1)
    if not moves.all():
        return [*caveats, posterior_notes.stuck_chains(int(np.sum(~moves)), n_chains)]
    if switched := _switched(values, names, n_chains):
        caveats.append(posterior_notes.switched_labels(switched))
    if (poor := (found := r_hats(values, n_chains)) > _HIGH_R_HAT).any():
        caveats.append(posterior_notes.high_r_hat(np.array(names)[poor], found[poor].max()))
    return caveats


def r_hats(values: Array, n_chains: int) -> Array:
    """The rank-normalised R-hat of the columns that look worst, and 1 for the others."""
    found = np.ones(values.shape[1])
    if len(values) < 8 * n_chains:
        return found
    chains = values.reshape(n_chains, -1, values.shape[1])
    half = chains.shape[1] // 2
    halves = chains[:, : 2 * half].reshape(2 * n_chains, half, -1)
    with np.errstate(all="ignore"):
        variances = halves.var(axis=1)
        # How far the half-chains differ, in their means and in their spreads.
        gaps = halves.mean(axis=1).var(axis=0) / variances.mean(axis=0)
        gaps = np.where(
            variances.any(axis=0), gaps + np.log(variances + 1e-300).var(axis=0) / 2, -1
        )
        worst = largest(gaps, min(_MOST_RANKED, int(np.sum(gaps >= 0))))
        if len(worst):
            split = (halves if n_chains == 1 else chains)[..., worst]
            found[worst] = np.nan_to_num(array_stats.rhat(split, chain_axis=0, draw_axis=1), nan=1)
    return found


def _switched(values: Array, names: list[str], n_chains: int) -> list[str]:
    """The short vectors whose components have changed places, within chains or between them."""
    places: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        places.setdefault(name.partition("[")[0], []).append(j)
    found = []
    for variable, columns in places.items():
        if not 2 <= len(columns) <= _MOST_COMPONENTS or (values[:, columns] % 1 == 0).all():
            continue
        drawn, ordered = values[:, columns], np.sort(values[:, columns], axis=1)
        if (share := ordered.var(axis=0).sum() / (drawn.var(axis=0).sum() + 1e-300)) > 0.5:
            continue
        mixes_once_sorted = (
            r_hats(drawn, n_chains).max() > UNMIXED_R_HAT > r_hats(ordered, n_chains).max()
        )
        if drawn.var(axis=0).all() and (share < _SWITCHED or mixes_once_sorted):
            found.append(variable)
    return found


def gravest(caveats: list[Note]) -> Note | None:
    """The one, if any, that undoes every verdict, and so is said before them."""
    for note in caveats:
        is_unmixed = (
            note.code is posterior_notes.high_r_hat and note.facts["largest"] > UNMIXED_R_HAT
        )
        if is_unmixed or note.code in (
            posterior_notes.stuck_chains,
            posterior_notes.switched_labels,
        ):
            return note
    return None
