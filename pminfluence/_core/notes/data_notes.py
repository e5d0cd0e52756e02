"""How a formula, its columns and its censoring were understood."""

from typing import Any

from pminfluence._core.notes.note import Code
from pminfluence._core.wording import Items, counted, listing, named, printable, quoted

NON_DETECTS_IN_A_PREDICTOR = (
    "Only the response can be censored: put in numbers of your choice, with a 0/1 column that "
    "marks them. If they are categories, write C(...) in the formula."
)


@Code
def read_by_older_rules(is_refused: bool, difference: str) -> str:
    outcome = "be refused" if is_refused else "differ"
    return f"This stored fit is the model that it was. A new fit would {outcome}. {difference}"


@Code
def unusable_labels(duplicates: Items) -> str:
    fault = f"duplicates ({listing(duplicates, 4)})" if duplicates else "a missing value"
    return (
        f"The row labels have {fault}, so cases are known by their row positions, counted from 0. "
        "Give the data a unique index to use your own labels."
    )


@Code
def series_in_another_order(argument: str, by_index: bool) -> str:
    taken = "by its index" if by_index else "in its own order, and not by its index"
    return (
        f"The cases have only positions, and the series given as {argument}= has those in "
        f"another order, as after sorting. It was matched {taken}. Say which you mean: pass "
        "series.to_numpy() if its rows are in the data's order, or else series.sort_index()."
    )


@Code
def rows_left_out(cases: Items, columns: Items) -> str:
    return (
        f"Left out {counted(len(cases), 'row')} with missing values in {quoted(columns)}: "
        f"{named('case', cases)}."
    )


@Code
def words_for_missing(column: Any, words: Items) -> str:
    return (
        f"In {quoted([column])} the file has {quoted(words, 4)}, which was read as missing. If "
        "that is a label, keep it by text= or missing= in read_table (--text or --missing)."
    )


@Code
def labels_rounded(column: Any) -> str:
    return (
        f"The labels in {quoted([column])} are floats with more digits than a float can hold, so "
        "different ones may have become one. Read them from their source as text or as integers."
    )


@Code
def row_names_left_out(column: Any) -> str:
    return (
        f"The first column, {quoted([column])}, holds row names, so the formula's dot leaves it "
        "out. To use it, name it."
    )


@Code
def column_hides_variable(expression: str, name: str, column: Any) -> str:
    return (
        f"In {printable(expression)}, {name} was taken for the column {quoted([column])}, and not "
        f"for your variable {name}. If you meant the variable, give it another name."
    )


@Code
def nesting_is_no_ratio(a: str, b: str) -> str:
    return (
        f"In a formula, {a} / {b} means {a} + {a}:{b}, and that was fitted. For the ratio, write "
        f"I({a} / {b})."
    )


@Code
def terms_taken_out(names: Items) -> str:
    return (
        f"The formula names {quoted(names)}, but its operators take that out again, so it is not "
        "in the model. For arithmetic, use I(...)."
    )


@Code
def response_among_predictors(column: str, argument: str) -> str:
    return (
        f"The column {quoted([column])} describes the response ({argument}=), and the formula's "
        f"dot makes it a predictor too. To leave it out, write '. - {column}'."
    )


@Code
def binary_response(name: str) -> str:
    return (
        f"The response {quoted([name])} is only 0 or 1, but this is a linear regression with "
        "continuous errors. Even family='logistic' is no logistic regression. For that, pass "
        "diagnose a Bambi model with family='bernoulli'."
    )


@Code
def dates_as_levels(column: str, count: int) -> str:
    return (
        f"The column {quoted([column])} holds dates as text, and got a level for each of its "
        f"{count:,} dates. For a trend, convert it by pd.to_datetime. To keep the levels, write "
        f"C({column})."
    )


@Code
def dates_as_trend(column: str, origin: Any) -> str:
    since = "" if origin is None else f" since {printable(origin)}"
    return f"The column {quoted([column])} is a trend, counted in days{since}."


@Code
def levels_merged(role: str, levels: Items) -> str:
    return f"{role} has the levels {quoted(levels, 6)}, which were merged: only spaces differ."


@Code
def levels_alike(role: str, levels: Items) -> str:
    return (
        f"{role} has {counted(len(levels), 'level')} that differ only in letter case, spaces, dots "
        f"or the width of letters ({quoted(levels, 6)}). They were kept apart. If they are "
        "spellings of one level, make them the same."
    )


@Code
def limits_as_levels(role: str, limits: Items) -> str:
    return (
        f"{role} holds numbers, and limits such as {quoted(limits, 3)}, and got a level for each. "
        f"{NON_DETECTS_IN_A_PREDICTOR}"
    )


@Code
def fractional_weights() -> str:
    return (
        "weights= counts each row so many times, so their sum sets the standard errors. These are "
        "not whole numbers. If they are inverse variances, like the weights of R's lm, give them "
        "as precision=."
    )


@Code
def limit_like_a_status(side: str, column: str, codes: Items) -> str:
    return (
        f"{side}= was taken as the limit itself, though it holds only {listing(codes)}. For a "
        f"status code or a flag, write censoring='{side}', censored='{column} == 1'."
    )


@Code
def limit_on_another_scale(side: str, share: float, advice: str) -> str:
    return f"{side}= censors {share:.0%} of the rows. {advice}"


@Code
def limit_censors_nothing(side: str, extreme: float, n_extreme: int, n_blank: int) -> str:
    end, beyond = ("smallest", "below") if side == "left" else ("largest", "above")
    text = (
        f"{side}= censors no row: the {end} response is {extreme:.9g}, in "
        f"{counted(n_extreme, 'row')}. A row is censored where the response is at or {beyond} the "
        "limit."
    )
    if n_blank:
        blanks = counted(n_blank, "row")
        text += f" If the {blanks} without a response lie beyond it, put their limit in."
    return text


@Code
def swapped_sides(side: str) -> str:
    return (
        f"The {side}-censored rows have the {'largest' if side == 'left' else 'smallest'} "
        "responses, so the sides may be swapped. Here -1 and left mean below the recorded value, "
        "and 1 and right mean above it. Pharmacometric files use the opposite signs: for those, "
        "write censoring='-cens'."
    )


@Code
def blanks_like_non_detects(column: Any, remarks: Items) -> str:
    return (
        f"Rows without a response have {quoted(remarks, 3)} in {quoted([column])}. If they are "
        f"non-detects, to leave them out biases the estimates. Give censoring={quoted([column])}, "
        "and their limit by left=."
    )


@Code
def open_intervals(count: int) -> str:
    return (
        f"{counted(count, 'interval')} without an upper end {'was' if count == 1 else 'were'} read "
        "as right-censored."
    )


@Code
def marked_responses(count: int, by_words: bool) -> str:
    how = "marked as beyond a limit" if by_words else "written with < or >"
    return (
        f"{counted(count, 'response')} {how} {'was' if count == 1 else 'were'} read as censored at "
        "that limit."
    )
