"""What limits the figures that come from a posterior's draws."""

from pminfluence._core.notes.note import Code, Note, Remark
from pminfluence._core.notes.optional import Cause
from pminfluence._core.wording import Items, counted, first_line, listing, named, quoted

PASS_ITS_OWN = "Pass the one that was sampled from this model, with these data."


@Code
def not_the_posterior(has_other_density: bool) -> str:
    return f"{other_density_recorded()} " * has_other_density + (
        "These draws are not the model's posterior: they may be variational, or another "
        "approximation's. Their covariance with the log-density's gradient is not what true draws "
        "have. Every figure from them may be wrong, even in sign. Sample by NUTS, or call "
        "pmi.diagnose(model) without the draws."
    )


@Code
def other_density_recorded() -> str:
    return (
        "The posterior may not be this model's: the log-density that the sampler recorded is not "
        f"the model's, as when the priors or the predictors differ. {PASS_ITS_OWN}"
    )


@Code
def draws_unchecked(cause: Cause) -> str:
    return f"It could not be checked that the draws are this model's posterior. {cause}"


@Remark
def variables_left_out(names: Items) -> str:
    return (
        f"The draws lack {quoted(names)}, so it could not be checked that they are this model's "
        "posterior."
    )


@Code
def divergences(count: int) -> str:
    return (
        f"The sampler had {counted(count, 'divergence')}, so the posterior's figures may be "
        "biased. Raise target_accept, or reparameterise the model."
    )


@Code
def high_r_hat(names: Items, largest: float) -> str:
    return (
        f"R-hat is above 1.01 for {listing(names, 4)} (up to {largest:.3f}): the chains have not "
        "mixed, and the posterior's figures may be wrong. Sample for longer."
    )


@Code
def stuck_chains(count: int, n_chains: int) -> str:
    return (
        f"{count} of the {n_chains} chains never moved, so the chains have not mixed, and the "
        "posterior's figures may be wrong. Sample again, from other starting values."
    )


@Code
def switched_labels(variables: Items) -> str:
    return (
        f"The components of {quoted(variables)} have switched labels, so their posterior means say "
        "nothing. Give them an order in the model, or judge quantities that don't depend on it."
    )


@Code
def not_finite(names: Items) -> str:
    return f"{quoted(names)} is not finite at some draws, and is not judged."


@Code
def heavy_tails(names: Items, pareto_k: float) -> str:
    return (
        f"The tails of {quoted(names)} are so heavy (Pareto k {pareto_k:.2g}) that its mean and "
        "s.d. are mostly noise, and so are their moves. Read low and high, or judge its logarithm "
        "or the chance that it passes a bound."
    )


@Code
def effects_held(effects: Items) -> str:
    return (
        f"These figures hold the latent effects {quoted(effects)} fixed, so a group with an "
        "effect of its own seems to move nothing else, and its Pareto k is high. Pass the model, "
        "with integrate='auto'."
    )


@Code
def missing_responses(name: str, count: int) -> str:
    return f"Left out {counted(count, 'missing response')} of {quoted([name])}."


@Code
def cases_among_the_observed(name: str) -> str:
    return (
        f"If {quoted([name])} has missing values, the cases named are counted among the observed "
        "ones alone, and are not your rows. Pass the model as well, which knows them."
    )


@Code
def high_pareto_k(noun: str, units: Items, limit: float) -> str:
    return (
        f"Pareto k is above {limit:.2g} for {named(noun, units)}. Leaving one of those out moves "
        "the posterior too far for importance sampling, so its kl is likely too small and its "
        "elpd_loo too high. Read its curvature, which is not affected."
    )


@Code
def too_few_predictive_draws(noun: str, units: Items, n_units: int) -> str:
    return (
        f"No predictive draw is as far out as {named(noun, units)}, but the draws are too few to "
        f"call that surprising among {n_units:,}. Sample more of them."
    )


@Code
def p_value_too_large(noun: str, units: Items, has_model: bool) -> str:
    return (
        f"The p-value of {named(noun, units)} is likely too large: reweighting can't take it out "
        f"of the posterior.{'' if has_model else ' Pass the model as well.'}"
    )


@Code
def needs_the_model() -> str:
    return "Pass the model as well."


@Code
def needs_all_variables() -> str:
    return "Pass the posterior with all of the model's variables."


@Code
def needs_derived_quantities() -> str:
    return "The model doesn't give these quantities: write them as functions of its variables."


@Code
def needs_integration() -> str:
    return "Pass integrate='auto'."


@Code
def elpd_unreliable(noun: str, units: Items, limit: float, remedy: Note | None) -> str:
    otherwise = "Neither short chains nor sampling again gave a reliable figure."
    return (
        f"Pareto k is above {limit:.2g} for {named(noun, units)}, whose elpd is therefore "
        f"unreliable, and likely too high. {remedy or otherwise}"
    )


@Code
def needs_method_auto() -> str:
    return "Use method='auto'."


@Code
def unreliable_moves(noun: str, units: Items, remedy: Note | None) -> str:
    return (
        f"Without {named(noun, units)} the posterior moves too far for reweighting, so those moves "
        f"are unreliable, and usually too small.{f' {remedy}' if remedy else ''}"
    )


@Code
def set_by_reweighting_alone(pareto_k: float, remedy: Note) -> str:
    return (
        "The set was found by reweighting alone, which accepts sets that are too small, and can't "
        f"follow a large one (its Pareto k is {pareto_k:.2g}). {remedy}"
    )


@Code
def set_unconfirmed(noun: str) -> str:
    return (
        f"The search for the fewest {noun}s found sets whose effect short chains could not "
        "confirm, so a small set may have been missed. A report limits the time for those chains; "
        "pmi.claim_influence searches in full."
    )


@Code
def claim_at_its_bar(error: float) -> str:
    return (
        f"The claim's probability is within Monte Carlo error ({error:.2g}) of the one required, "
        "so chance decides whether it holds, and nearly any case reverses that. Sample for longer."
    )


@Code
def claim_without_margin() -> str:
    return (
        "Nearly all the draws agree on the claim, so they hardly show which cases pull against it, "
        "and a small set may have been missed. Write it as a comparison of continuous quantities, "
        "in text or as a function that gives their difference."
    )


@Code
def prior_cut_short(name: str) -> str:
    return (
        f"The new prior for {quoted([name])} reaches beyond that variable's range in the model, "
        "and is cut off there. To widen the range, sample again."
    )


@Code
def unreliable_priors(names: Items, remedy: Note | None) -> str:
    return (
        f"With another prior on {listing(names)} the posterior moves too far to follow, so those "
        f"figures are unreliable, and usually too small. {remedy or 'Sample again with it.'}"
    )


@Code
def priors_unchecked(cause: Cause) -> str:
    return f"The priors' influence could not be worked out. {cause}"


@Code
def not_drawn_again(names: Items) -> str:
    return f"The new draws lack {quoted(names)}, which the model's parameters don't determine."


@Code
def sampling_failed(noun: str, units: Items, cause: Exception) -> str:
    return f"Sampling without {named(noun, units)} failed: {first_line(cause)}"


@Code
def sampling_was_poor(noun: str, units: Items, n_divergences: int, r_hat: float | None) -> str:
    signs = [counted(n_divergences, "divergence")] if n_divergences else []
    signs += [f"an R-hat of {r_hat:.2f}"] if r_hat else []
    return (
        f"Sampling without {named(noun, units)} had {' and '.join(signs)}, so its figures may be "
        "biased. The model may need a firmer prior without those data."
    )
