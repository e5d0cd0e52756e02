"""What a report could not do, and why."""

from enum import Enum

from pminfluence._core.notes.note import Code, Note
from pminfluence._core.notes.optional import Cause
from pminfluence._core.wording import Items, counted, printable, quoted

_ALONE = "This report rests on the posterior alone."


class Part(Enum):
    """The parts that a report can do without, each with its name in a sentence."""

    POSTERIOR_CURVATURE = "the posterior's curvature"
    POSTERIOR_MOVES = "the posterior's moves"
    POSTERIOR_LEVERAGE = "leverage"
    SETTLING = "the short chains that check the largest moves"
    PRIOR = "the prior's pull"
    NEIGHBOURS = "the search for cases that look odd only beside another"
    RESIDUALS = "residuals"
    LEVERAGE = "the leverage ∂ŷ/∂y, and gives each case's share of the information instead"
    MASKED = "the search for masked cases"
    REFIT = "a fit without the cases named"
    LEADS = "leads"
    HANDFUL = "the search for a few {noun}s that drive the fit together"
    SINGLE_MOVES = "each {noun}'s own move"
    FRAGILITY = "the search for conclusions that rest on a few cases"
    CAUSES = "the reasons why the cases named stand out"
    CHANCE = "the chance of such influence in data that follow the model"
    OTHER_LAWS = "fits with other error distributions"


@Code
def lacks(part: Part, noun: str, cause: Cause) -> str:
    return f"The report lacks {part.value.format(noun=noun)}. {cause}"


@Code
def lacks_grouping(name: str, cause: Cause) -> str:
    return f"The report lacks the groups by {printable(name)}. {cause}"


@Code
def overlapping_groups(name: str) -> str:
    return (
        f"The groups by {printable(name)} are not judged: some cases are in several of them, or "
        "in none. Such groups need the posterior's draws: pass idata as well."
    )


@Code
def budget_spent(noun: str, count: int) -> str:
    return (
        "The report limits its work to about what sampling cost, and reached that limit before "
        f"short chains had checked {counted(count, noun)}."
    )


@Code
def curvature_from_fewer_draws(used: int, n_draws: int) -> str:
    return (
        f"posterior_curvature, kl and pareto_k are from {used:,} of the {n_draws:,} draws, since "
        "each takes an integral. pmi.posterior_influence takes all."
    )


@Code
def no_mode(cause: Cause) -> str:
    return f"{_ALONE} {cause}"


@Code
def far_mode(name: str, distance: float) -> str:
    return (
        f"{_ALONE} The mode is far from its bulk: in {printable(name)}, by {distance:+.1f} "
        "posterior standard deviations."
    )


@Code
def not_integrated(cause: Cause) -> str:
    return f"The latent effects were not integrated out. {cause}"


@Code
def not_calibrated(cause: Cause) -> str:
    return f"The cutoff can't be calibrated, so it fell back to the rule of thumb. {cause}"


@Code
def not_judged(cause: Cause) -> str:
    return str(cause)


@Code
def not_simulated(variables: Items) -> str:
    return (
        f"The cases of {quoted(variables)} can't be simulated, so they are held to the other "
        "cases' cutoff, and their p-values are rough."
    )


@Code
def quantities_unused() -> str:
    return (
        "quantities= was not used, because this report's moves are those of the mode, and not of "
        "a posterior's draws."
    )


@Code
def not_compiled() -> str:
    return (
        "compile_kwargs= was not used: it is for a pm.Model or a bambi.Model. For a Fit, pass "
        "fit.model."
    )


@Code
def more_may_drive(noun: str, count: int) -> str:
    return (
        f"{counted(count, f'more {noun}')} may drive the fit, but refits without each would take "
        "long. pmi.case_deletion(fit, method='exact') checks them all."
    )


@Code
def without_the_named(note: Note) -> str:
    return f"Without the cases named: {note}"


@Code
def few_coefficients_checked(count: int) -> str:
    return (
        f"Only the first {count} coefficients were checked for resting on a handful of cases. Use "
        "pmi.fragility for the others."
    )


@Code
def fragility_unknown(name: str, cause: Cause) -> str:
    return f"The fragility of {quoted([name])} is unknown. {cause}"


@Code
def stored_in_format_1() -> str:
    return (
        "This report was stored in format 1, which looked only for surprises. Its drivers are "
        "those among the few cases that it refitted, and others may drive the fit. Run diagnose "
        "for those."
    )


@Code
def of_the_claim(note: Note) -> str:
    return f"For the claim: {note}"
