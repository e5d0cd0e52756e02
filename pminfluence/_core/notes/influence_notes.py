"""What limits a diagnostic at the mode, a test or a comparison."""

from typing import Any, Literal

from pminfluence._core.notes.note import Code, Note
from pminfluence._core.wording import Items, counted, listing, named, quoted

Compared = Literal["fits", "posteriors", "posteriors with models"]


@Code
def nothing_moves() -> str:
    return (
        "Nothing moves under this perturbation, so every case's influence is 0. That happens when "
        "the covariate's coefficient is restricted to 0, or the covariate is not in the likelihood."
    )


@Code
def tied_direction(n_tied: int, has_residual_direction: bool) -> str:
    instead = "residual_direction or curvature" if has_residual_direction else "curvature"
    return (
        f"The largest eigenvalue is tied {n_tied} ways, so the direction is not unique: it is one "
        f"of many, and singles out no case. Read {instead} instead."
    )


@Code
def few_displacements(count: int) -> str:
    return (
        f"Each displacement takes a pass over the data, so it is given for the {count} largest "
        "Cook's distances and is NaN for the rest. Name others with cases=."
    )


@Code
def no_displacement(noun: str, units: Items) -> str:
    return f"The displacement of {named(noun, units)} could not be found, and is NaN. Read cook."


@Code
def leverage_of_one(noun: str, units: Items) -> str:
    return (
        f"A coefficient rests on {named(noun, units)} alone (leverage 1), so there is no deletion "
        "estimate, and Cook's distance is infinite. Merge the rare level with another, or read "
        "that coefficient as a description of it."
    )


@Code
def refit_failed(noun: str, units: Items) -> str:
    return (
        f"The refit without {named(noun, units)} has no maximum or did not converge, so its "
        "results are NaN. That is strong influence in itself: try fit.without() to see why."
    )


@Code
def band_on_fewer_simulations(n_failed: int, n_simulated: int) -> str:
    return (
        f"{n_failed} of {n_simulated} simulated data sets could not be refitted, and the band "
        "rests on the others. A simpler model, or method='map', fails less often."
    )


@Code
def cutoff_on_fewer_simulations(n_failed: int, n_simulated: int, can_flag: bool) -> str:
    return (
        f"{n_failed} of {counted(n_simulated, 'simulated data set')} could not be refitted. The "
        f"cutoff rests on the other {n_simulated - n_failed}, so its level is approximate"
        f"{'' if can_flag else ', and they are too few to flag anything'}. A simpler model, or "
        "method='map', fails less often."
    )


@Code
def estimate_lost(names: Items) -> str:
    return f"Without those cases {quoted(names)} has no estimate, so its change is NaN."


@Code
def shifts_without_fit(shifts: Items) -> str:
    return f"There is no fit at the shifts {listing(shifts)}, so their rows are NaN."


@Code
def cases_on_the_bound() -> str:
    return (
        "Some cases lie so near the bound for an outlier that the search took them out and put "
        "them back in turn. They are not counted as outliers."
    )


@Code
def without_the_flagged(note: Note) -> str:
    return f"Without the flagged cases: {note}"


@Code
def statistics_include_priors() -> str:
    return "The fit is a posterior mode, so these statistics include the priors."


@Code
def variance_on_the_edge(df: int) -> str:
    return (
        "A variance of 0 is on the edge of its range, so the likelihood ratio's p-value is from "
        f"an even mixture of χ² with {df - 1} and {df} degrees of freedom. It is too large with "
        "few groups. There is no Wald or score statistic."
    )


@Code
def no_wald_statistic() -> str:
    return "There is no Wald statistic: the shape is held, and has no standard error."


@Code
def no_score_statistic() -> str:
    return (
        "There is no score statistic: under the hypothesis the information is singular, as a "
        "skew-normal's is at a slant of 0. Use the likelihood ratio."
    )


@Code
def score_by_other_information(kind: str) -> str:
    return (
        "The observed information is not positive definite under the hypothesis, as happens far "
        f"from the estimate. So the score statistic uses the {kind} information."
    )


@Code
def recording_unknown(pair: str, compared: Compared) -> str:
    remedy = {
        "fits": "A Potential or a CustomDist doesn't show it, so check that yourself.",
        "posteriors": "Pass models=, which gives their row labels too.",
        "posteriors with models": "Check that yourself.",
    }[compared]
    return (
        f"It can't be checked that the {pair} censor and weight the same cases. If they don't, "
        f"the ranking means nothing, and depends on the response's unit. {remedy}"
    )


@Code
def probability_against_density(pair: str) -> str:
    return (
        f"Of the {pair}, one gives each response a probability and the other a density. Those are "
        "comparable only roughly, and only if the response moves in steps of 1."
    )


@Code
def bambi_positions() -> str:
    return (
        "Bambi's posteriors number their rows from 0, so the cases named are positions, and not "
        "your data's labels. Pass models= for those."
    )


@Code
def of_a_model(name: Any, note: Note) -> str:
    return f"{quoted([name])}: {note}"


@Code
def of_a_side(side: Literal["a", "b"], note: Note) -> str:
    return f"{side}: {note}"
