"""What limits a fit: of a regression, or of a user's model."""

from typing import Literal

from pminfluence._core.notes.note import Code
from pminfluence._core.wording import Items, counted, listing, named, printable, quoted

Fate = Literal["slant", "edge", "undetermined"]


@Code
def other_estimates_than_stored(names: Items, stored: Items) -> str:
    return (
        "This release reaches other estimates than the stored fit had, which were "
        f"{dict(zip(names, stored))}. Compare the two before you use it."
    )


@Code
def nearly_collinear(columns: Items, digits: int) -> str:
    return (
        f"The columns {quoted(columns, 12)} are so nearly collinear that rounding leaves only "
        f"about {digits} good digits. Centre them, or use poly()."
    )


@Code
def centre_for_mean(tail_index: float) -> str:
    return (
        f"The errors have no mean, because their tail index (nu or q) is {tail_index:.3g} ≤ 1. "
        "Their centre of symmetry stands in for it."
    )


@Code
def location_for_mean(response: str) -> str:
    return (
        f"PyMC doesn't know the mean of {response}. Its location, the first parameter, stands in "
        "for it."
    )


@Code
def near_the_cusp(cases: Items, distance: float) -> str:
    return (
        "With eta below 1 the density has no second derivative at 0, and the residual of "
        f"{named('case', cases)} is within {distance} scales of it. Standard errors and curvature "
        "then hold only for tiny changes. Use eta of 1 or more, or student_t for heavy tails."
    )


@Code
def shape_held(name: str, value: float, fate: Fate, family: str) -> str:
    end = "infinity" if abs(value) >= 10 else "the end of its range"
    why = {
        "slant": f"The slant delta / {name} ran off to infinity, so {name}",
        "edge": f"The shape {name} ran off towards {end}, and",
        "undetermined": f"The data don't determine the shape {name}, so it",
    }[fate]
    return (
        f"{why} is held at {value:.4g}. Its standard error is given as 0, and the other errors and "
        "all diagnostics are conditional on it. Use method='map', give it a fixed value, or use a "
        f"simpler family than {family}, such as normal."
    )


@Code
def covariance_held(grouping: str, names: Items, values: Items, is_zero: bool) -> str:
    where = listing([f"{name} at {value:.0f}" for name, value in zip(names, values)])
    remedy = "Make the effects independent with ||, leave a slope out"
    return (
        f"The maximum has {where or f'the covariance by {quoted([grouping])} singular'}, and it "
        "is held there. A held parameter's standard error is given as 0, and the other errors and "
        "the diagnostics at the mode are conditional on it. "
        f"{'Leave the term out' if is_zero else remedy}, or use method='map'."
    )


@Code
def parameters_held(names: Items, values: Items, at_zero: bool) -> str:
    where = "0" if at_zero else "the edge of its range, or nowhere in particular"
    fate = f"it is held at {next(iter(values)):.3g}" if len(names) == 1 else "each is held"
    return (
        f"The maximum has {listing(names, 4)} at {where}, so {fate}. Its standard error is given "
        "as 0, and the other errors and the diagnostics at the mode are conditional on it. "
        "Figures from a posterior's draws are not affected. To keep the mode away from 0, use a "
        "prior that vanishes there, such as a Gamma(2)."
    )


@Code
def groups_of_one_row(grouping: str) -> str:
    return (
        f"Each group of {quoted([grouping])} has one row, so its effect can hardly be told from "
        "that row's error: only their assumed distributions or weights separate them. Check that "
        "this is the grouping that you meant."
    )


@Code
def laplace_approximation() -> str:
    return (
        "With crossed, nested or many effects, the integral is exact only for normal, uncensored "
        "errors. Here it is Laplace's approximation, which can be far off where groups have few "
        "rows, or are mostly censored. Check the estimates with fit.sample()."
    )


@Code
def quadrature_unsettled(error: float) -> str:
    return (
        f"The quadrature did not converge: a case's log-likelihood may be off by {error:.1g}. "
        "Given the data, the effects' distribution is far from normal."
    )


@Code
def grid_points_without_fit(points: Items) -> str:
    return (
        f"There is no fit at {counted(len(points), 'point')} of the grid, left as NaN: "
        f"{listing(points)}. Fit one by itself to see why."
    )


@Code
def data_changed_after_sampling(names: Items) -> str:
    return (
        f"The model's {quoted(names)} changed after sampling, as by pm.set_data. What is judged is "
        "the data that the posterior records."
    )


@Code
def model_not_copied() -> str:
    return (
        "The model can't be pickled, so it is used as it is, and not as a copy. After pm.set_data "
        "on it, fit again."
    )


@Code
def joint_mode(effects: Items) -> str:
    return (
        f"This is the joint mode, with the latent effects {quoted(effects)} as parameters. That "
        "distorts their scale, and hides what a group does to the fit. Use integrate='auto'."
    )


@Code
def missing_left_out(cases: Items, whole_rows: bool) -> str:
    rows = f"{counted(len(cases), 'row')} with missing values"
    what = rows if whole_rows else counted(len(cases), "missing response")
    return f"Left out {what}: {named('case', cases)}."


@Code
def potential_as_likelihood(names: Items) -> str:
    return (
        f"method='ml' counts the Potential {quoted(names)} as likelihood. If it is a prior, take "
        "it out of the model."
    )


@Code
def one_step_terms(response: str) -> str:
    return (
        f"The cases of {quoted([response])} are taken by their one-step terms: each one's density "
        "given the earlier ones. Deleting a case drops its own term, but its value still enters "
        "the later ones, so a wrong value also marks the cases after it."
    )


@Code
def potential_not_judged(judged: Items, potentials: Items) -> str:
    return (
        f"The Potential {quoted(potentials)} seems to hold cases, such as censored ones, and they "
        f"are not judged. To judge them too, pass var_name={printable([*judged, *potentials])}."
    )


@Code
def one_draw_as_one_case(names: Items) -> str:
    return (
        f"{quoted(names)} has a joint distribution for all its values, and counts as one case. To "
        "judge each value, choose it by var_name=."
    )
