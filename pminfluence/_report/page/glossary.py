"""What the page's words and figures mean, and links to that from its sentences."""

import re

WORDS = {
    "drives": "Without that case or group, some estimate moves by a standard error or more, or "
    "can't be made at all. With a posterior, a mean moves by a posterior s.d. or more. That is a "
    "fact about these data. It is no test, and no reason to delete the case.",
    "surprising": "The case has more influence than the model itself would give to any case, in "
    "95% of the data sets that it could have made. The table and the files call it flagged.",
    "flagged": "The case is beyond the cutoff. With a rule of thumb for a cutoff, as here, some "
    "cases are flagged in most clean data sets.",
    "borderline": "The case is so near the bar for surprising that another random seed may put it "
    "on the other side.",
    "masked": "The case is not surprising by itself, because similar cases pull the fit towards "
    "it. A fit to the bulk of the data finds it implausible.",
    "posterior s.d.": "The posterior standard deviation with all the data, which is the unit of a "
    "move. A 95% interval is about four of them wide. Figures in brackets are such intervals.",
    "standard errors": "The estimate's uncertainty with all the data, which is the unit of a move. "
    "A 95% interval is about four of them wide. Figures in brackets are such intervals.",
    "leverage": "How closely the fit follows that case: how much its fitted mean moves for each "
    "unit of its own response. For a count or a group, it is its share of the information. A case "
    "with unusual predictors has a high one.",
    "residual": "How far the response lies from what the model expects, on the scale of a standard "
    "normal variable. For a count or a censored case it is drawn at random within its range.",
    "error distribution": "How the responses are spread about their means, such as a normal or a "
    "Student-t. Its scale, often called sigma, says how widely they scatter.",
    "half its weight": "The prior's density is raised to the power 0.5, which doubles the variance "
    "of a normal prior. A prior matters if that moves a mean by 0.2 posterior s.d.",
    "mode": "The single most probable value of all the parameters. The report finds it beside the "
    "posterior, to judge which cases are surprising.",
}
COLUMNS = {
    "move": "The largest move of any estimate without the case, in the unit above.",
    "claim_probability": "The claim's probability without the case.",
    "curvature": "How sharply the fit moves when the case is given a little less weight: Cook's "
    "normal curvature. About 2 means a move of one standard error. With no mode, it is the "
    "posterior's.",
    "conformal": "The case's share of the total curvature.",
    "p_value": "Responses were simulated from the fit, censored as the data were, and refitted. "
    "This is the share of those data sets in which any case had so large a curvature. With no "
    "mode, it is the chance of so extreme a response given the others, times the number of cases.",
    "cook": "The squared length, in standard errors, of the estimates' move without the case, "
    "by one Newton step.",
    "exact_cook": "The same by a real refit, for the top cases. It is infinite where a coefficient "
    "rests on that case alone.",
    "posterior_curvature": "Twice the posterior variance of the case's log-likelihood. It equals "
    "the curvature where the posterior is normal.",
    "mcse": "The Monte Carlo standard error of the posterior's curvature.",
    "kl": "The Kullback–Leibler divergence between the posteriors with and without the case.",
    "pareto_k": "Above 0.7, reweighting the draws can't give kl.",
}
_FORMS = {
    "drives": "drives?",
    "standard errors": "standard errors?",
    "residual": "residuals?",
    "posterior s.d.": r"posterior s\.d\.|standard deviation",
    "error distribution": "error distribution|errors' scale",
}
_PATTERN = re.compile(
    "|".join(rf"(?<![\w\[])({_FORMS.get(word, word)})(?![\w\]])" for word in WORDS)
)


def anchor(word: str) -> str:
    return "word-" + re.sub(r"\W+", "-", word).strip("-")


def linked(sentence: str) -> list[tuple[str, str | None]]:
    """Its pieces, each with the word that it stands for, if it is that word's first use."""
    pieces: list[tuple[str, str | None]] = []
    start = 0
    for match in _PATTERN.finditer(sentence):
        assert match.lastindex
        if (word := list(WORDS)[match.lastindex - 1]) not in dict(pieces).values():
            pieces += [(sentence[start : match.start()], None), (match[0], word)]
            start = match.end()
    return [*pieces, (sentence[start:], None)]
