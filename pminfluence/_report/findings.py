"""Everything that a report says, worked out once."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._arrays import largest
from pminfluence._conclusions.fragility import Fragility, fragility, within_reach
from pminfluence._conclusions.unmasking import Unmasking, unmask
from pminfluence._errors import FitError, InputError, quietly
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.location_scale import LocationScale
from pminfluence._fitting.refits import Runner
from pminfluence._influence.deletion import CaseDeletion, case_deletion
from pminfluence._influence.leverage import leverage
from pminfluence._influence.local import LocalInfluence, local_influence
from pminfluence._influence.residuals import residuals
from pminfluence._influence.result import CaseResult, sheet_of
from pminfluence._influence.verdict import Rule, judge
from pminfluence._posterior.agreement import Agreement, agreement
from pminfluence._posterior.influence import PosteriorInfluence
from pminfluence._wording import quoted
from pminfluence.cutoffs import Calibrated, MeanPlusSD

_QUICK = 6e6
"""An objective's cost up to which a few hundred refits take under about a minute."""
_MOST_EXACT = 10
_MOST_INFLUENTIAL = 5
_MOST_COEFFICIENTS = 30


@dataclass(eq=False)
class Findings:
    main: LocalInfluence | PosteriorInfluence
    """The result whose verdict the report gives."""
    fit: Fit | None = None
    posterior: PosteriorInfluence | None = None
    agreement: Agreement | None = None
    influential: list[Any] = field(default_factory=list)
    """Beyond the rule of thumb, but not flagged."""
    exact: CaseDeletion | None = None
    unmasking: Unmasking | None = None
    refit: Fit | None = None
    """Without the flagged and the masked cases."""
    fragile: list[Fragility] = field(default_factory=list)
    checked_fragility: bool = False
    others: dict[str, CaseResult] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """What could not be done, and why."""

    @property
    def masked(self) -> list[Any]:
        flagged = set(self.main.flagged)
        return [c for c in self.unmasking.flagged if c not in flagged] if self.unmasking else []

    @property
    def is_calibrated(self) -> bool:
        return self.main.p_value is not None

    def table(self) -> pd.DataFrame:
        main, labels = self.main, sheet_of(self.main).units.labels
        columns = {name: sheet_of(main).columns[name] for name in ("curvature", "conformal")}
        if main.p_value is not None:
            columns["p_value"] = main.p_value.values
        if self.fit and fitted_of(self.fit).objective.is_sum_over_cases:
            columns["cook"] = columns["curvature"] / 2
        if self.exact:
            rows = labels.get_indexer(sheet_of(self.exact).units.labels)
            columns["exact_cook"] = np.full(len(labels), np.nan)
            columns["exact_cook"][rows] = exact = self.exact.cook.values
            if "cook" in columns:
                columns["cook"][rows[np.isinf(exact)]] = np.inf
        columns |= {name: sheet_of(result).columns[name] for name, result in self.others.items()}
        if self.posterior:
            own = sheet_of(self.posterior).columns
            columns |= {"posterior_curvature": own["curvature"], "mcse": own["mcse"]}
            columns |= {name: own[name] for name in ("kl", "pareto_k") if name in own}
        columns["flagged"] = labels.isin(main.flagged)
        if self.unmasking:
            columns["masked"] = labels.isin(self.masked)
        return pd.DataFrame(columns, labels)


def main_scheme(fit: Fit) -> str:
    return "case_weight" if fitted_of(fit).objective.is_sum_over_cases else "response"


def examine(
    fit: Fit,
    posterior: PosteriorInfluence | None,
    rule: Rule,
    may_fall_back: bool,
    by: Any,
    rng: np.random.Generator,
    runner: Runner,
) -> Findings:
    refits: dict[str, Any] = {"executor": runner.executor, "progressbar": runner.progressbar}
    quick, notes = fitted_of(fit).objective.cost <= _QUICK, []
    local = None
    if may_fall_back and not quick:
        notes.append(
            "The data or the model are too large to calibrate the cutoff quickly, so it fell back "
            "to the rule of thumb. To calibrate anyway, give the cutoff 'calibrated(n_sim=199)'."
        )
    else:
        try:
            seed = rng if getattr(rule, "random_seed", None) is None else None
            local = local_influence(
                fit, main_scheme(fit), by=by, cutoff=rule, random_seed=seed, **refits
            )
        except (InputError, FitError) as error:
            if not may_fall_back:
                raise
            notes.append(
                f"The cutoff can't be calibrated, so it fell back to the rule of thumb. {error}"
            )
    local = local or local_influence(fit, main_scheme(fit), by=by)
    both = agreement(local, posterior) if posterior else None
    found = Findings(local, fit, posterior, both, notes=notes)

    units, curvature = sheet_of(local).units, local.curvature.values
    if isinstance(rule, Calibrated):
        flagged = set(local.flagged)
        beyond = units.labels[judge(MeanPlusSD(), curvature, units.counted).order].tolist()
        found.influential = [case for case in beyond if case not in flagged]
    count = min(len(local.flagged) + min(len(found.influential), _MOST_INFLUENTIAL), _MOST_EXACT)
    top = largest(curvature, max(count, 3))
    needed = fitted_of(fit).objective.indispensable(
        fitted_of(fit).estimate.point, units.clusters.codes
    )
    cases = units.labels[np.union1d(top, np.flatnonzero(needed))]
    found.exact = case_deletion(fit, method="exact", cases=cases, by=by, **refits)

    if by is None:
        _add_per_case(found, fit, rng)
        _add_groups(found, fit, rng, refits)
        _add_fragility(found, fit)
    return found


def _add_per_case(found: Findings, fit: Fit, rng: np.random.Generator) -> None:
    if isinstance(fitted_of(fit).objective, LocationScale):
        found.others["residual"] = residuals(fit, random_seed=rng)
    try:
        found.others["leverage"] = leverage(fit)
    except InputError as error:
        # A discrete response has no leverage, which needs no remark.
        if isinstance(fitted_of(fit).objective, LocationScale):
            found.notes.append(f"There is no leverage. {error}")


def _add_groups(
    found: Findings, fit: Fit, rng: np.random.Generator, refits: dict[str, Any]
) -> None:
    if fitted_of(fit).can_unmask:
        try:
            found.unmasking = unmask(fit, random_seed=rng, **refits)
        except FitError as error:
            found.notes.append(f"The search for masked cases failed. {error}")
    if suspects := [*found.main.flagged, *found.masked]:
        try:
            with quietly() as caveats:
                found.refit = fit.without(suspects)
            found.notes += [
                f"Without the cases named: {c}" for c in caveats if c not in fitted_of(fit).caveats
            ]
        except (InputError, FitError) as error:
            found.notes.append(f"There is no fit without the cases named. {error}")


def handful(fit: Fit) -> int:
    return int(np.clip(np.count_nonzero(fitted_of(fit).counted) // 20, 1, 5))


def _add_fragility(found: Findings, fit: Fit) -> None:
    coefficients = fitted_of(fit).parameter_groups()["coefficients"]
    names = [name for name in coefficients if name != "Intercept" and fit.se[name] > 0]
    if len(names) > _MOST_COEFFICIENTS:
        found.notes.append(
            f"Only the first {_MOST_COEFFICIENTS} coefficients were checked for resting on a "
            "handful of cases. Use pmi.fragility for the others."
        )
    most, found.checked_fragility = handful(fit), bool(names)
    share = (most + 0.5) / np.count_nonzero(fitted_of(fit).counted)
    for name in names[:_MOST_COEFFICIENTS]:
        significant = abs(fit.params[name]) > 1.96 * fit.se[name]
        # An estimate that is not significant has no sign to lose.
        for change in ("significance", "sign") if significant else ("significance",):
            if share >= 1 or not within_reach(fitted_of(fit), name, change, most):
                break
            try:
                with quietly():
                    result = fragility(fit, name, change, max_share=share)
            except (InputError, FitError) as error:
                found.notes.append(f"The fragility of {quoted([name])} is unknown. {error}")
                break
            if not result.achieved:
                break
            found.fragile.append(result)
