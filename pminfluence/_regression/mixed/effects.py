"""The group effects' conditional means and errors, and what they add to a prediction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import printable, quoted
from pminfluence._data import frames
from pminfluence._data.group_terms import GroupTerm
from pminfluence._data.new_rows import design_at
from pminfluence._latent.integrals import Integral
from pminfluence._regression.mixed.objective import MixedObjective


@dataclass(frozen=True, eq=False)
class Effects:
    terms: Sequence[GroupTerm]
    means: list[Array]
    errors: list[Array]
    """For each term, slopes × groups."""

    @classmethod
    def of(cls, terms: Sequence[GroupTerm], objective: MixedObjective, point: Array) -> "Effects":
        covariances = objective.joint.covariances
        roots = covariances.axes @ covariances.factors(point[None])[0]

        def read(integral: Integral) -> Array:
            joint: Any = integral.piece.joint
            found = np.zeros((2, len(joint.effects_start)))
            for _, _, term_places in covariances.each():
                places, root = _by_group(joint.places[term_places]), roots[term_places, term_places]
                pairs = np.array(np.broadcast_arrays(places[:, None], places))
                means, moments = integral.effect_moments(pairs.reshape(2, -1))
                variances = np.einsum("ja,jb,abg->jg", root, root, moments.reshape(pairs.shape[1:]))
                found[:, places] = root @ means[0, places], np.sqrt(np.maximum(variances, 0))
            return found

        found = objective.for_effects.each(read, point[None], over="effects")
        places = [
            _by_group(objective.joint.places[term_places])
            for _, _, term_places in covariances.each()
        ]
        return cls(terms, *([values[place] for place in places] for values in found))

    def table(self) -> pd.DataFrame:
        names = [
            f"{name}[{printable(label)}]"
            for term in self.terms
            for name in term.effect_names
            for label in term.groups.labels
        ]
        columns = {"estimate": self.means, "se": self.errors}
        values = {key: np.concatenate(parts, axis=None) for key, parts in columns.items()}
        return pd.DataFrame(values, pd.Index(names, name="param"))

    def shifts(self, frame: pd.DataFrame | None) -> Array:
        """Of new rows, or of the fitted ones."""
        total: Any = 0.0
        for term, means in zip(self.terms, self.means):
            matrix, codes = term.matrix, term.groups.codes
            if frame is not None:
                if absent := [
                    n for n in term.groups.levels if not frames.matching_columns(frame, n)
                ]:
                    raise InputError(
                        f"The new rows lack the column {quoted(absent)}, which gives their groups. "
                        "Add it, or pass effects=False."
                    )
                matrix = design_at(term.design, frame)[:, term.columns]
                codes, missing = term.groups.codes_of(frame)
                matrix[missing] = np.nan
            total = total + np.sum(matrix * np.pad(means, ((0, 0), (0, 1))).T[codes], axis=1)
        return total


def _by_group(places: Array) -> Array:
    """From the rows' effects, each group's."""
    return places[:, np.unique(places[0], return_index=True)[1]]
