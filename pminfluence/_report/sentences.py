"""The findings in plain words."""

from typing import Any

import numpy as np
import pandas as pd

from pminfluence._arrays import largest
from pminfluence._conclusions.fragility import Fragility
from pminfluence._fitting.fit import fitted_of
from pminfluence._influence.result import sheet_of
from pminfluence._posterior.agreement import CLEAR_RATIO
from pminfluence._report.findings import Findings, handful
from pminfluence._wording import counted, listing, named, printable

_NOTABLE_MOVE = 0.25
"""In standard errors."""


def _are(items: Any) -> str:
    return "is" if len(items) == 1 else "are"


def _start(text: str) -> str:
    return text[0].upper() + text[1:]


def headline(found: Findings) -> str:
    main, noun = found.main, sheet_of(found.main).units.noun
    flagged, total = main.flagged, counted(len(sheet_of(main).units.labels), noun)
    if flagged:
        how = (
            "surprising under the model, and more influential than chance allows"
            if found.is_calibrated
            else "beyond the cutoff for influence"
        )
        return f"{len(flagged):,} of {total} {_are(flagged)} {how}: {listing(flagged, 12)}."
    if masked := found.masked:
        return (
            f"No {noun} stands out by its own influence, but a fit of the bulk of the data finds "
            f"{named(noun, masked, 12)} implausible."
        )
    reason = (
        "is more influential than the model expects" if found.is_calibrated else "passes the cutoff"
    )
    return f"Nothing stands out: none of the {total} {reason}."


def sentences(found: Findings) -> list[str]:
    """All that follows the headline."""
    makers = (_cutoff, _masking, _together, _influential, _check, _fragility, _posterior, _advice)
    return [text for maker in makers if (text := maker(found))]


def _cutoff(found: Findings) -> str:
    main = found.main
    measure = "curvature" if found.fit else "posterior curvature"
    if found.fit and not fitted_of(found.fit).objective.is_sum_over_cases:
        measure = "the curvature of the response scheme"
    if sheet_of(main).judged != "curvature":
        measure = sheet_of(main).judged
    text = f"The cutoff on {measure} is {main.cutoff:.3g} ({main.rule})."
    if "rule of thumb" in main.rule:
        text += " Such a rule flags something in most clean data sets, so a flag is no evidence."
    return text


def _masking(found: Findings) -> str:
    if found.unmasking is None:
        return ""
    if not (masked := found.masked):
        return "No group of cases is masked: a fit of the bulk of the data finds no other outlier."
    return (
        f"{_start(named('case', masked, 12))} {_are(masked)} masked: implausible under a fit of "
        "the bulk of the data, though not flagged one at a time. All "
        f"{counted(len(found.unmasking.flagged), 'implausible case')} together displace the "
        f"likelihood by {found.unmasking.displacement:.3g}."
    )


def estimates_table(found: Findings) -> pd.DataFrame:
    assert found.fit
    table = pd.DataFrame({"estimate": found.fit.params, "se": found.fit.se})
    if found.refit:
        table["without"], table["se without"] = found.refit.params, found.refit.se
        moves = (table["without"] - table["estimate"]) / table["se"].where(table["se"] > 0)
        table["move in se"] = moves
    return table


def _together(found: Findings) -> str:
    if found.refit is None:
        return ""
    table = estimates_table(found)
    sizes = table["move in se"].abs().to_numpy()
    rows = [i for i in largest(sizes, 3) if sizes[i] >= _NOTABLE_MOVE]
    count = len(found.main.flagged) + len(found.masked)
    opening = "Without that case" if count == 1 else f"Without those {count:,} cases together"
    if not rows:
        return f"{opening}, no estimate moves by as much as {_NOTABLE_MOVE} standard errors."
    moves = [
        f"{printable(name)} goes from {row['estimate']:.4g} to {row['without']:.4g} "
        f"({row['move in se']:+.1f} standard errors)"
        for name, row in table.iloc[rows].iterrows()
    ]
    return f"{opening}, {'; '.join(moves)}."


def _influential(found: Findings) -> str:
    if not (cases := found.influential):
        return ""
    noun = sheet_of(found.main).units.noun
    return (
        f"{_start(named(noun, cases, 5))} {_are(cases)} merely influential: "
        "well above the others, but no surprise under the model."
    )


def _check(found: Findings) -> str:
    if not (found.exact and found.fit and fitted_of(found.fit).objective.is_sum_over_cases):
        return ""
    labels, exact = sheet_of(found.exact).units.labels, found.exact.cook.values
    one_step = (
        found.main.curvature.values[sheet_of(found.main).units.labels.get_indexer(labels)] / 2
    )
    usable = np.isfinite(exact) & (one_step > 1e-12)
    if not usable.any():
        return ""
    ratios = exact[usable] / one_step[usable]
    worst = np.abs(np.log(np.maximum(ratios, 1e-300))).argmax()
    noun = sheet_of(found.main).units.noun
    opening = f"Exact refits without each of the top {counted(usable.sum(), noun)}"
    if 0.75 < ratios[worst] < 1.25:
        gap = max(np.abs(ratios - 1).max(), 0.01)
        return f"{opening} confirm the one-step Cook's distances to within {gap:.0%}."
    return (
        f"{opening} differ from the one-step figures: the Cook's distance of {noun} "
        f"{printable(labels[usable][worst])} is {ratios[worst]:.3g} times its one-step value. The "
        "moves given here are the exact ones."
    )


def _fragile(result: Fragility) -> str:
    name, cases = printable(result.param), named("case", result.cases)
    if result.change == "sign":
        return f"the sign of {name} rests on {cases}"
    value, error = result._before  # noqa: SLF001
    lost = abs(value) / error > abs(result.fit.params[result.param]) / result.fit.se[result.param]
    return f"that {name} is {'' if lost else 'not '}significant at 5% rests on {cases}"


def _fragility(found: Findings) -> str:
    if found.fragile:
        return f"Confirmed by refits, {'; '.join(map(_fragile, found.fragile))}."
    if not (found.fit and found.checked_fragility):
        return ""
    most = handful(found.fit)
    few = "a single case" if most == 1 else f"{most} cases or fewer"
    return f"No coefficient's significance was found to rest on {few}."


def _posterior(found: Findings) -> str:
    if found.agreement is None:
        return ""
    both, noun = found.agreement, sheet_of(found.main).units.noun
    ratio = np.nanmedian(both.ratio.values[sheet_of(found.main).units.counted])
    text = (
        f"The posterior's own sensitivity has rank correlation {both.spearman:.3f} with the "
        f"curvature, and median ratio {ratio:.2f}."
    )
    if not both.disagree:
        return f"{text} No {noun} differs by more than Monte Carlo error."
    ratios = both.ratio.values[sheet_of(found.main).units.labels.isin(both.disagree)]
    span = " to ".join(dict.fromkeys(f"{end:.2g}" for end in (ratios.min(), ratios.max())))
    text += (
        f" For {named(noun, both.disagree, 5)} they differ by more than Monte Carlo error (ratio "
        f"{span}). That points to a posterior that is not Gaussian there, or a prior that matters."
    )
    if ratios.min() > 1 / CLEAR_RATIO and ratios.max() < CLEAR_RATIO:
        text += " Gaps this small can also be chance, which similar cases share: more draws tell."
    return text


def _advice(found: Findings) -> str:
    if not (found.main.flagged or found.masked):
        return ""
    return (
        "Check the data named against their source. If they are right, the model may be missing "
        "something, such as heavier tails or a predictor: compare it with one that has it."
    )


def top_cases(found: Findings, table: pd.DataFrame) -> pd.DataFrame:
    """The most influential cases, each with its verdict and the estimates that it moves most."""
    main = found.main
    if found.exact:
        rows = table.index.get_indexer(sheet_of(found.exact).units.labels)
        moves, unit = -found.exact.dfbetas.to_pandas(), "se"
    else:
        assert found.posterior
        rows = largest(main.curvature.values, min(max(len(main.flagged), 5), 10))
        moves, unit = -found.posterior.sensitivity[rows].to_pandas(), "sd"
    shown = ["curvature", "p_value", "residual", "leverage"]
    shown += ["posterior_curvature"] if found.fit else ["kl", "pareto_k"]
    top = table.iloc[rows][[name for name in shown if name in table]]
    top = top.rename(columns={"posterior_curvature": "posterior"})
    words = dict.fromkeys(found.influential, "influential") | dict.fromkeys(found.masked, "masked")
    words |= dict.fromkeys(main.flagged, "surprising" if found.is_calibrated else "flagged")
    top["verdict"] = [words.get(case, "") for case in top.index]
    top[f"moves without it ({unit})"] = [_moves(row) for _, row in moves.iterrows()]
    return top.sort_values("curvature", ascending=False, kind="stable").head(15)


def _moves(moves: pd.Series) -> str:
    if len(moves) and moves.isna().all():
        return "no estimate without it"
    chosen = moves.iloc[largest(moves.abs().to_numpy(), 2)]
    return ", ".join(f"{printable(name)} {move:+.2f}" for name, move in chosen.items())
