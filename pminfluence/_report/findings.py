"""Everything that a report says, as numbers."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from pminfluence._conclusions.agreement import Agreement
from pminfluence._conclusions.fragility import Fragility
from pminfluence._core.notes import report_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.notes.optional import optional
from pminfluence._core.notes.report_notes import Part
from pminfluence._core.types import Array
from pminfluence._core.wording import listing, named, printable
from pminfluence._fitting.abilities import LocationScale
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import judged_estimates
from pminfluence._mode.alternatives import Alternatives
from pminfluence._mode.causes import Causes
from pminfluence._mode.deletion import CaseDeletion
from pminfluence._mode.drivers import SingleMoves
from pminfluence._mode.leads import Lead
from pminfluence._mode.local import LocalInfluence
from pminfluence._mode.unmasking import Unmasking
from pminfluence._posterior.influence import PosteriorInfluence
from pminfluence._report.posterior_section import PosteriorSection
from pminfluence._report.ranks import Rank, foremost, ranks_in_fit
from pminfluence._results.claim import ClaimInfluence
from pminfluence._results.drivers import Drivers, Handful
from pminfluence._results.result import CaseResult, result_table
from pminfluence._results.units import Units


def beyond_cutoff(is_calibrated: bool) -> str:
    """The one word for the units beyond the cutoff."""
    return "surprising" if is_calibrated else "flagged"


@dataclass(eq=False)
class Findings:
    main: LocalInfluence | PosteriorInfluence
    """The result that says what is surprising."""
    drivers: Drivers
    """The posterior's, if there is a `section`."""
    fit: Fit | None = None
    posterior: PosteriorInfluence | None = None
    agreement: Agreement | None = None
    borderline: tuple[int, ...] = ()
    by_rule_of_thumb: bool = False
    neighbours: dict[int, int] = field(default_factory=dict)
    """The positions that stand out only through another, and that other's."""
    section: PosteriorSection | None = None
    mode_drivers: Drivers | None = None
    """Beside a posterior."""
    set_aside: Fit | None = None
    """A mode that is too far from the posterior to lean on."""
    single_moves: SingleMoves | None = None
    handful: Handful | None = None
    causes: Causes | None = None
    chance_of_a_driver: float = 0.0
    chance_of_a_handful: float = 0.0
    exact: CaseDeletion | None = None
    unmasking: Unmasking | None = None
    refit: pd.DataFrame | None = None
    """The "params" and "se" without the flagged and the masked cases."""
    leads: list[Lead] = field(default_factory=list)
    alternatives: Alternatives | None = None
    fragile: list[Fragility] = field(default_factory=list)
    others: dict[str, CaseResult] = field(default_factory=dict)
    information_leverage: CaseResult | None = None
    groups: dict[str, "Findings"] = field(default_factory=dict)
    """The same for each grouping whose effects are integrated out."""
    notes: list[Note] = field(default_factory=list)
    """What could not be done, and why."""
    grouping: str | None = None
    """The name that it has among another's `groups`."""

    @property
    def units(self) -> Units:
        return result_table(self.main).units

    @property
    def noun(self) -> str:
        """What a unit is called among those of other kinds."""
        return self.units.noun if self.grouping is None else printable(self.grouping)

    def name(self, labels: list[Any]) -> str:
        if self.grouping is None:
            return named(self.noun, labels)
        return f"{self.noun} {listing(labels)}"

    @property
    def odd(self) -> str:
        return beyond_cutoff(self.is_calibrated)

    @property
    def parts(self) -> list["Findings"]:
        return [self, *self.wider_groups.values()]

    @property
    def claim(self) -> ClaimInfluence | None:
        return self.section.claim if self.section else None

    @property
    def is_claim_fragile(self) -> bool:
        return any(part.claim and part.claim.fewest for part in self.parts)

    @property
    def names(self) -> pd.Index:
        """Of the quantities that the drivers move."""
        return self.section.table.index if self.section else self.estimates().index

    @cached_property
    def ranks(self) -> Array:
        return self.section.ranks if self.section else ranks_in_fit(fitted_of(self.fit), self.names)

    @cached_property
    def _ranks_driven(self) -> Array:
        """For each driver. One without which there is no estimate is told after a slope's."""
        moves = np.abs(self.drivers.moves)
        ranks = [
            Rank.OTHER if np.isnan(row).any() else self.ranks[foremost(self.ranks, row)]
            for row in moves
        ]
        return np.array(ranks, int)

    @property
    def drivers_by_rank(self) -> Array:
        """Places among the drivers: by what they drive, and then by how far. One kind of scale
        matters no more than another.
        """
        return np.argsort(np.minimum(self._ranks_driven, Rank.OTHER), kind="stable")

    @property
    def leading_rank(self) -> int:
        """Of what matters most among the quantities that are driven; or beyond all ranks."""
        return int(self._ranks_driven.min(initial=len(Rank)))

    def trying(self, part: Part) -> AbstractContextManager[None]:
        """What can't be had costs the report that part, and gains it a note."""
        return optional(self.notes, partial(report_notes.lacks, part, self.units.noun))

    def led_by(self, section: PosteriorSection) -> Self:
        """The drivers, the handful and what rests on a few cases are then the posterior's."""
        self.section, self.drivers, self.handful = section, section.drivers, section.handful
        self.fragile = section.fragile
        self.notes += section.notes
        return self

    def labels(self, positions: Any) -> list[Any]:
        return self.units.labels[np.asarray(positions, dtype=int)].tolist()

    def positions(self, labels: list[Any]) -> Array:
        return self.units.labels.get_indexer(pd.Index(labels, tupleize_cols=False))

    @property
    def masked(self) -> list[Any]:
        flagged = set(self.main.flagged)
        return [c for c in self.unmasking.flagged if c not in flagged] if self.unmasking else []

    @property
    def suspects(self) -> list[Any]:
        return [*self.main.flagged, *self.masked]

    @property
    def movers(self) -> Array:
        """The positions of the drivers, and then of the handful."""
        together = self.handful.positions if self.handful else []
        return pd.unique(np.append(self.drivers.positions, together).astype(int))

    @property
    def named(self) -> Array:
        """The positions of all that stands out, in the order of the verdict."""
        groups = self.movers, self.mode_only, self.positions(self.suspects), self.borderline
        return pd.unique(np.concatenate(groups).astype(int))

    @property
    def stands_out(self) -> bool:
        """Or may do so, among these units themselves."""
        if self.fit is None:
            return bool(len(self.named) or self.drivers.n_unsettled or not self.is_calibrated)
        return bool(len(self.named) or self.at_the_mode.n_unsettled or self.drivers.n_unsettled)

    @property
    def at_the_mode(self) -> Drivers:
        return self.mode_drivers or self.drivers

    @property
    def mode_only(self) -> Array:
        """The positions that drive the mode, and not the posterior."""
        positions = self.at_the_mode.positions
        return positions[~np.isin(positions, self.drivers.positions)]

    @property
    def is_judged(self) -> bool:
        """Whether anything says which units are surprising."""
        return self.is_calibrated or not np.isnan(self.main.cutoff)

    @property
    def is_clean(self) -> bool:
        return not any(findings.stands_out for findings in (self, *self.wider_groups.values()))

    @property
    def wider_groups(self) -> dict[str, "Findings"]:
        """A grouping with one case in each group says nothing new."""
        count = len(self.units.labels)
        return {
            name: group for name, group in self.groups.items() if len(group.units.labels) < count
        }

    @property
    def is_held(self) -> bool:
        """Whether an integrated fit holds a scale, which the posterior doesn't."""
        fitted = self.fit and fitted_of(self.fit)
        return bool(fitted and fitted.is_dependent and fitted.estimate.held.any())

    @property
    def is_calibrated(self) -> bool:
        return self.main.p_value is not None

    def estimates(self) -> pd.DataFrame:
        table = judged_estimates(fitted_of(self.fit or self.set_aside))
        if self.refit is not None:
            table["without"], table["se without"] = self.refit["params"], self.refit["se"]
            moves = (table["without"] - table["estimate"]) / table["se"].where(table["se"] > 0)
            table["move in se"] = moves
        return table

    def table(self) -> pd.DataFrame:
        main, labels = self.main, self.units.labels
        columns = {name: result_table(main).columns[name] for name in ("curvature", "conformal")}
        if main.p_value is not None:
            columns["p_value"] = main.p_value.values
        if self.set_aside or (self.fit and fitted_of(self.fit).objective.is_sum_over_cases):
            columns["cook"] = columns["curvature"] / 2
        if self.exact:
            rows = labels.get_indexer(result_table(self.exact).units.labels)
            columns["exact_cook"] = np.full(len(labels), np.nan)
            columns["exact_cook"][rows] = exact = self.exact.cook.values
            if "cook" in columns:
                columns["cook"][rows[np.isinf(exact)]] = np.inf
        elif self.set_aside:
            columns["exact_cook"] = np.full(len(labels), np.nan)
        columns |= {
            name: result_table(result).columns[name] for name, result in self.others.items()
        }
        is_older = self.fit and isinstance(fitted_of(self.fit).objective, LocationScale)
        residual = None if is_older else columns.pop("residual", None)
        if self.posterior:
            sensitivities = result_table(self.posterior).columns
            columns |= {
                "posterior_curvature": sensitivities["curvature"],
                "mcse": sensitivities["mcse"],
            }
            columns |= {
                name: sensitivities[name] for name in ("kl", "pareto_k") if name in sensitivities
            }
        columns["flagged"] = labels.isin(main.flagged)
        if self.unmasking:
            columns["masked"] = labels.isin(self.masked)
        # Programs may read the columns above by position, so newer ones come last.
        columns["drives"] = np.isin(np.arange(len(labels)), self.drivers.positions)
        if self.information_leverage:
            columns["leverage"] = result_table(self.information_leverage).columns["leverage"]
        elif self.fit is None and "leverage" in (sensitivities := result_table(main).columns):
            columns["leverage"] = sensitivities["leverage"]
        if self.fit and fitted_of(self.fit).is_dependent and self.units.clusters.codes is None:
            columns["neighbour"] = np.isin(np.arange(len(labels)), list(self.neighbours))
        if self.section:
            columns["posterior_move"] = self.section.moves.sizes
        if residual is not None:
            columns["residual"] = residual
        if self.claim:
            columns["claim_probability"] = self.claim.probability.values
        return pd.DataFrame(columns, labels)
