"""All that a report shows and stores, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import largest
from pminfluence._core.types import Array
from pminfluence._core.wording import printable
from pminfluence._posterior.deletion import PosteriorDeletion
from pminfluence._report.listing import Listing
from pminfluence._results.claim import ClaimInfluence
from pminfluence._results.result import CaseResult, result_table


class Picture(NamedTuple):
    results: tuple[CaseResult, ...]
    """One for an index plot, or two to set against each other."""
    caption: str


class Origin(NamedTuple):
    """What the report was made of, so that its page can give a call that runs."""

    model: str | None = "model"
    """The usual name of the user's variable: "model" or "fit". None for a posterior alone."""
    has_functions: bool = False
    """Whether the quantities are functions of the draws."""
    command: Sequence[str] = ()
    """The command line that made it, less its outputs."""
    is_stored: bool = False


@dataclass(frozen=True, eq=False)
class Contents:
    title: str
    """What the model is."""
    description: list[str]
    verdict: list[str]
    """The headline, and the sentences after it."""
    weights: list[int]
    """The `Weight` of each of those sentences."""
    caveats: tuple[str, ...]
    is_clean: bool
    leading_grouping: str | None
    """The one that the headline speaks of, if not of the cases."""
    cutoff: float
    rule: str
    drivers: list[Any]
    flagged: list[Any]
    masked: list[Any]
    table: pd.DataFrame
    top: pd.DataFrame
    estimates: pd.DataFrame | None
    alternatives: pd.DataFrame | None
    deletion: xr.Dataset | None
    rows: pd.DataFrame | None
    """The user's own rows for the cases named."""
    rows_are_cut: bool
    facts: dict[str, Any]
    """What only the JSON has."""
    pictures: list[Picture]
    effects: pd.DataFrame | None
    """The integrated effects that `estimates` leaves out."""
    groups: dict[str, "Contents"]
    members: Array | None
    """In a grouping's contents, each row's place in `table`: a row of them, filled up with -1,
    where the groups overlap."""
    listing: Listing
    posterior: pd.DataFrame | None = None
    posterior_deletion: xr.Dataset | None = None
    """For the top cases."""
    all_deletions: PosteriorDeletion | None = None
    """For all of them. It is not stored."""
    priors: PosteriorDeletion | None = None
    """Nor is this, but `facts` has its figures."""
    claim: ClaimInfluence | None = None
    origin: Origin = Origin()  # noqa: RUF009
    detail_caveats: tuple[str, ...] = ()
    """Those of the caveats that concern only what the printed report leaves out."""

    def made_of(self, origin: Origin) -> "Contents":
        groups = {name: group.made_of(origin) for name, group in self.groups.items()}
        return replace(self, origin=origin, groups=groups)

    @property
    def printed_caveats(self) -> list[str]:
        """Less any that the headline has told."""
        return [
            c for c in self.caveats if c not in self.detail_caveats and c not in self.verdict[0]
        ]

    @property
    def is_clustered(self) -> bool:
        results = [result for picture in self.pictures for result in picture.results]
        return any(result_table(result).units.clusters.codes is not None for result in results)

    @property
    def main_members(self) -> Array | None:
        """For each row, its group with the largest curvature; or -1 if it has none."""
        if self.members is None or self.members.ndim == 1:
            return self.members
        sizes = np.append(np.nan_to_num(self.table["curvature"]), -np.inf)[self.members]
        return self.members[np.arange(len(sizes)), sizes.argmax(axis=1)]

    @property
    def shown_groups(self) -> dict[str, "Contents"]:
        return {
            name: group for name, group in self.groups.items() if len(group.table) < len(self.table)
        }


def moves_text(moves: pd.Series) -> str:
    if len(moves) and moves.isna().all():
        return "no estimate without it"
    chosen = moves.iloc[largest(moves.abs().to_numpy(), 2)]
    return ", ".join(f"{printable(name)} {move:+.2f}" for name, move in chosen.items())


CAPTIONS = {
    "curvature": "How surprising each case's influence is. The dashed line is the cutoff.",
    "move": "How far a posterior mean goes without each case, at most, in posterior s.d.",
    "posterior": "The curvature against the posterior's. On the dashed line they are equal.",
    "deviate": "How far out each case is, as a prediction from the plausible ones.",
    "residual": "How far each response lies from the model.",
    "leverage": "How far the fit follows each case, whatever its residual.",
}
