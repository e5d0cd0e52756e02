"""Everything that a regression reads from the user's table, checked and lined up by case."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note
from pminfluence._core.wording import counted, named, printable, quoted
from pminfluence._data import frames
from pminfluence._data.cases import case_labels
from pminfluence._data.censoring import Response
from pminfluence._data.design import Arguments, Design, build_design, undefined_levels
from pminfluence._data.formula import Bar, ParsedFormula, parse_formula, split_bars
from pminfluence._data.frames import TableRules, as_labels, missing_words
from pminfluence._data.response import ARGUMENTS, ResponseReader
from pminfluence._data.variables import Trend, known_as, predictor, prepare, rounded_labels, tidied

# Case weights, which count a row so many times, and precisions, which narrow its error.


def read_weights(
    weights: pd.Series | None,
    precision: pd.Series | None,
    labels: pd.Index,
    table_rules: TableRules,
) -> tuple[Array, Array | None]:
    """As in R, a row with a precision of 0 doesn't count."""
    counts = np.ones(len(labels))
    if weights is not None:
        counts = _checked(
            weights, labels, "weight", "weights=", "multiply each case's log-likelihood"
        )
        if precision is None and (counts != np.round(counts)).any():
            table_rules.note(
                Note(
                    "weights= counts each row so many times, so their sum sets the standard "
                    "errors. These are not whole numbers. If they are inverse variances, like the "
                    "weights of R's lm, give them as precision=."
                )
            )
    if precision is None:
        return counts, None
    precisions = _checked(
        precision, labels, "precision", "precision=", "divide each error's variance"
    )
    return counts * (precisions > 0), np.where(precisions > 0, precisions, precisions.max())


def _checked(given: pd.Series, labels: pd.Index, noun: str, argument: str, job: str) -> Array:
    values, plural = frames.numbers(given, argument), f"{noun.capitalize()}s"
    frames.check_finite(values, labels, f"The {noun}", f"{plural} must be finite.")
    if (values < 0).any():
        raise InputError(
            f"The {noun} is negative in {named('row', labels[values < 0])}. {plural} {job}, and "
            "must be 0 or more."
        )
    if not values.any():
        raise InputError(f"Every {noun} is 0, so there is nothing to fit. Check {argument}.")
    return values


# A formula's group terms on the data: who is in which group, and what varies by group.


@dataclass(frozen=True, eq=False)
class Groups:
    codes: Array
    levels: pd.DataFrame
    """A row for each group, with its value in each of the columns that make it."""

    @property
    def name(self) -> str:
        return ":".join(self.levels.columns)

    @property
    def labels(self) -> pd.Index:
        if self.levels.shape[1] == 1:
            return pd.Index(self.levels.iloc[:, 0], name=self.name)
        rows = list(self.levels.itertuples(False, None))
        joined = pd.Index([":".join(map(printable, row)) for row in rows], name=self.name)
        return joined if joined.is_unique else pd.Index(rows, name=self.name, tupleize_cols=False)

    def take(self, rows: Array) -> "Groups":
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        return Groups(codes, self.levels.iloc[present])

    def codes_of(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """For new rows: their groups, with -1 for a new one; and the mark of a missing label."""
        codes, missing, known = [], np.zeros(len(frame), bool), []
        for name, term_levels in self.levels.items():
            values = labels_in(frame, str(name))
            missing |= values.isna().to_numpy()
            fitted, levels = pd.factorize(term_levels)
            places, given = pd.factorize(values)
            found = pd.Index(levels).get_indexer(known_as(given, levels))
            codes.append(np.append(found, -1)[places])
            known.append(fitted)
        wanted = pd.MultiIndex.from_arrays(codes)
        return pd.MultiIndex.from_arrays(known).get_indexer(wanted), missing


@dataclass(frozen=True, eq=False)
class GroupTerm:
    """Effects that are correlated with each other, and with no others."""

    groups: Groups
    design: Design
    columns: list[int]
    """Its own, of the design's."""

    @property
    def matrix(self) -> Array:
        return self.design.matrix[:, self.columns]

    @property
    def slopes(self) -> list[str]:
        names = [self.design.names[j] for j in self.columns]
        return ["1" if name == "Intercept" else name for name in names]

    @property
    def effect_names(self) -> list[str]:
        return [f"{slope}|{self.groups.name}" for slope in self.slopes]

    @property
    def names(self) -> list[str]:
        """Its standard deviations, and then its correlations."""
        pairs = combinations(self.slopes, 2)
        correlations = [f"cor[{a},{b}|{self.groups.name}]" for a, b in pairs]
        return [*(f"sd[{name}]" for name in self.effect_names), *correlations]


def take_terms(terms: Sequence[GroupTerm], rows: Array) -> tuple[GroupTerm, ...]:
    taken = {term.groups: term.groups.take(rows) for term in terms}
    return tuple(replace(t, groups=taken[t.groups], design=t.design.take(rows)) for t in terms)


def labels_in(table: pd.DataFrame, name: str) -> pd.Series:
    """With a blank label missing."""
    values = as_labels(table, name)
    if frames.is_numeric(values):
        return values
    blank = [
        level for level in values.dropna().unique() if isinstance(level, str) and not level.strip()
    ]
    return values.mask(values.isin(blank)) if blank else values


def read_terms(
    bars: Sequence[Bar],
    designs: Sequence[Design],
    labels: Mapping[str, pd.Series],
    table_rules: TableRules,
) -> tuple[GroupTerm, ...]:
    """`labels` holds the fitted rows of the columns that make groups."""
    levels = {name: _levels(name, values, table_rules) for name, values in labels.items()}
    groupings: dict[frozenset[str], Groups] = {}
    terms = []
    for bar, design in zip(bars, designs):
        if (key := frozenset(bar.columns)) not in groupings:
            groupings[key] = _crossed({name: levels[name] for name in bar.columns})
        if not design.names or design.offset_spec is not None:
            raise InputError(
                f"The group term by {quoted([groupings[key].name])} needs something that varies by "
                "group, and takes no offset. Write it like (1 | g), (x | g) or (0 + x | g)."
            )
        columns = list(range(len(design.names)))
        sets = [columns] if bar.is_correlated else [[j] for j in columns]
        terms += [GroupTerm(groupings[key], design, members) for members in sets]
    names = pd.Index([name for term in terms for name in term.effect_names])
    if names.has_duplicates:
        raise InputError(
            f"The effect {quoted(names[names.duplicated()])} is in the formula twice. A term such "
            "as (x | g) has an intercept of its own: for a slope alone write (0 + x | g)."
        )
    return tuple(terms)


def _levels(name: str, values: pd.Series, table_rules: TableRules) -> tuple[Array, Any]:
    if pd.api.types.infer_dtype(values) == "string":
        values = tidied(pd.Categorical(values), f"The column {quoted([name])}", table_rules)
    if note := rounded_labels(values):
        table_rules.note(note)
    codes, levels = pd.factorize(values, sort=True)
    levels = pd.Index(np.asarray(levels) if levels.dtype.kind != "M" else levels)
    # A gap turns a column of whole numbers into floats.
    if (
        levels.dtype.kind == "f"
        and (np.abs(levels) < frames.LONGEST_EXACT).all()
        and not (levels % 1).any()
    ):
        levels = levels.astype(int)
    return codes, levels


def _crossed(columns: Mapping[str, tuple[Array, Any]]) -> Groups:
    (codes, _), *others = columns.values()
    for level_set, levels in others:
        codes = pd.factorize(codes * len(levels) + level_set, sort=True)[0]
    members = np.empty(codes.max() + 1, int)
    members[codes] = np.arange(len(codes))
    table = {name: levels[level_set[members]] for name, (level_set, levels) in columns.items()}
    return Groups(codes, pd.DataFrame(table))


# Everything that a regression reads from the user's table, checked and lined up by case.


@dataclass(frozen=True, eq=False)
class Sample:
    table: pd.DataFrame
    """The user's whole table, indexed by case, with the rows that are not fitted."""
    rows: Array
    """The positions in `table` of the fitted cases."""
    labels: pd.Index
    design: Design
    response: Response
    response_name: str
    weights: Array
    precision: Array | None
    """What each error's variance is divided by."""
    groups: Array | None
    """Each case's scale, as a position in `levels`."""
    levels: tuple[Any, ...]
    dropped: pd.Index
    argument_columns: dict[str, tuple[str, ...]]
    """The columns that each argument, such as weights=, reads."""
    notes: tuple[Note, ...] = ()
    """How the table was read, where the user should be told."""
    group_terms: tuple[GroupTerm, ...] = ()

    def take(self, rows: Array) -> "Sample":
        groups, levels = self.groups, self.levels
        if groups is not None:
            present, groups = np.unique(groups[rows], return_inverse=True)
            levels = tuple(levels[i] for i in present)
        return replace(
            self,
            rows=self.rows[rows],
            labels=self.labels[rows],
            design=self.design.take(rows),
            response=self.response.take(rows),
            weights=self.weights[rows],
            precision=None if self.precision is None else self.precision[rows],
            groups=groups,
            levels=levels,
            group_terms=take_terms(self.group_terms, rows),
        )

    @property
    def scale_names(self) -> list[str]:
        return [f"sigma[{level}]" for level in self.levels] or ["sigma"]


def read_sample(
    formula_text: str,
    data: Any,
    columns: Mapping[str, Any],
    scope: Mapping[str, Any],
    shape_names: Iterable[str],
    table_rules: TableRules,
) -> Sample:
    """`columns` holds the arguments with a value for each row, as they were given."""
    table = frames.as_frame(data)
    given = {name: value for name, value in columns.items() if value is not None}
    labelled = case_labels(table.index)
    given = {name: _by_position(table, name, value) for name, value in given.items()}
    table.index = labelled
    arguments = Arguments(table, scope, table_rules)
    reader = ResponseReader(given, arguments, table_rules)
    extras = {name: arguments.read(name, given[name]) for name in given if name not in ARGUMENTS}
    taken = [n for name in ("censored", "precision") for n in arguments.columns.get(name, ())]
    fixed, bars = split_bars(formula_text)
    in_groups = {name: labels_in(table, name) for bar in bars for name in bar.columns}
    texts = [fixed, *(bar.formula for bar in bars)]
    parts = [parse_formula(text, table, scope, table_rules, [*taken, *in_groups]) for text in texts]
    context = {k: v for part in parts for k, v in part.context.items()} | arguments.context
    formula, *_ = parts = [replace(part, text=formula_text, context=context) for part in parts]
    _note_circular(formula, table, arguments, table_rules)

    gaps = reader.needed(formula)
    used = {name: predictor(table, name, parts) for part in parts for name in part.predictors}
    if isinstance(given.get("scale_by"), str) and frames.matching_columns(table, given["scale_by"]):
        extras["scale_by"] = as_labels(table, given["scale_by"])
    gaps += [_gaps(column) for column in (*used.values(), *in_groups.values(), *extras.values())]
    rows, prepared = _complete_variables(table, parts, used, gaps, table_rules)
    chosen = slice(None) if len(rows) == len(table) else rows
    labels, extras = table.index[chosen], {n: values.iloc[chosen] for n, values in extras.items()}

    response, response_name = reader.response(chosen, labels), str(formula.response[0])
    remedy = "Correct it, or leave it empty."
    frames.check_finite(response.values, labels, f"The response {quoted([response_name])}", remedy)
    _note_binary(response, response_name, table_rules)
    groups, levels = _groups(extras.get("scale_by"), table_rules)
    weights, precision = read_weights(
        extras.get("weights"), extras.get("precision"), labels, table_rules
    )
    reserved = ["sigma", *shape_names, *(f"sigma[{level}]" for level in levels)]
    design = build_design(formula, *prepared[0], labels, reserved)
    varying = [build_design(part, *its, labels, ()) for part, its in zip(parts[1:], prepared[1:])]
    in_groups = {name: values.iloc[chosen] for name, values in in_groups.items()}
    return Sample(
        table=table,
        rows=rows,
        labels=labels,
        design=design,
        response=response,
        response_name=response_name,
        weights=weights,
        precision=precision,
        groups=groups,
        levels=levels,
        dropped=table.index[:0] if chosen is not rows else table.index.delete(rows),
        argument_columns=arguments.columns,
        group_terms=read_terms(bars, varying, in_groups, table_rules),
    )


def _by_position(table: pd.DataFrame, name: str, given: Any) -> Any:
    """A series is matched by the user's own labels, before those are made unique."""
    if isinstance(given, pd.Series) or getattr(given, "dims", None) == ("case",):
        return frames.per_row(table, given, name).array
    return given


def _gaps(values: pd.Series) -> pd.Series:
    if values.dtype.kind != "f":
        return values.isna()
    return pd.Series(np.isnan(frames.floats(values)), name=values.name, copy=False)


def _complete_variables(
    table: pd.DataFrame,
    formulas: list[ParsedFormula],
    used: dict[str, pd.Series],
    gaps: list[pd.Series],
    table_rules: TableRules,
) -> tuple[Array, list[tuple[pd.DataFrame, dict[str, Trend]]]]:
    missing, gappy = np.zeros(len(table), dtype=bool), []
    for gap in gaps:
        if gap.any():
            missing |= gap.to_numpy()
            gappy.append(gap.name)
    for is_first in (True, False):
        if missing.all():
            where = f"missing values in {quoted(dict.fromkeys(gappy))}"
            cause = f"Every row has {where}" if gappy else "The data have no rows"
            raise InputError(
                f"{cause}, so there is nothing to fit. Check the table and the formula."
            )
        rows = np.flatnonzero(~missing)
        columns = {name: column.iloc[rows] for name, column in used.items()} if gappy else used
        prepared, undefined = [], dict[str, Array]()
        for formula in formulas:
            its = {name: columns[name] for name in formula.predictors}
            prepared.append(prepare(formula, its, len(rows), table_rules))
            undefined |= undefined_levels(formula, prepared[-1][0])
        if not undefined or not table_rules.mends(
            f"It leaves out the rows without a level of {quoted(undefined)}."
        ):
            break
        if not is_first:
            raise InputError(
                f"The term {quoted(undefined)} is missing for some rows, whichever are left out. "
                "Make it a column of the data."
            )
        missing[rows] = np.any(list(undefined.values()), axis=0)
        gappy += undefined
    if gappy:
        dropped = table.index[missing]
        words = {column: missing_words(table, column) for column in gappy}
        worded = [
            Note(
                f"In {quoted([name])} the file has {quoted(found_words, 4)}, which was read as "
                "missing. If that is a label, keep it by text= or missing= in read_table (--text "
                "or --missing)."
            )
            for name, found_words in words.items()
            if found_words
        ]
        table_rules.notes[:0] = [
            Note(
                f"Left out {counted(len(dropped), 'row')} with missing values in "
                f"{quoted(dict.fromkeys(gappy))}: {named('case', dropped)}."
            ),
            *worded,
        ]
    return rows, prepared


def _note_circular(
    formula: ParsedFormula, table: pd.DataFrame, arguments: Arguments, table_rules: TableRules
) -> None:
    used = {j for name in formula.predictors for j in frames.matching_columns(table, name)}
    for argument in ("censoring", "upper") if "." in formula.text.partition("~")[2].split() else ():
        for name in arguments.columns.get(argument, ()):
            if used.intersection(frames.matching_columns(table, name)):
                table_rules.note(
                    Note(
                        f"The column {quoted([name])} describes the response ({argument}=), and "
                        "the formula's dot makes it a predictor too. To leave it out, write '. - "
                        f"{name}'."
                    )
                )


def _note_binary(response: Response, name: str, table_rules: TableRules) -> None:
    values = response.values
    is_binary = np.isin(values[:100], (0, 1)).all() and np.isin(values, (0, 1)).all()
    if is_binary and np.ptp(values) and not response.widths.any():
        table_rules.note(
            Note(
                f"The response {quoted([name])} is only 0 or 1, but this is a linear regression "
                "with continuous errors. Even family='logistic' is no logistic regression. For "
                "that, pass diagnose a Bambi model with family='bernoulli'."
            )
        )


def _groups(
    given: pd.Series | None, table_rules: TableRules
) -> tuple[Array | None, tuple[Any, ...]]:
    if given is None:
        return None, ()
    if pd.api.types.infer_dtype(given) == "string":
        given = tidied(pd.Categorical(given), "scale_by=", table_rules)
    groups, levels = pd.factorize(given, sort=True)
    return groups, tuple(levels)
