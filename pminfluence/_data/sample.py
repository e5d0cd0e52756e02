"""Everything that a regression reads from the user's table, checked and lined up by case."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.notes import data_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data import frames
from pminfluence._data.bars import split_bars
from pminfluence._data.cases import case_labels
from pminfluence._data.censoring import Response
from pminfluence._data.design import Design, build_design, undefined_levels
from pminfluence._data.expressions import Arguments
from pminfluence._data.formula import ParsedFormula, parse_formula
from pminfluence._data.group_terms import GroupTerm, labels_in, read_terms, take_terms
from pminfluence._data.response import ARGUMENTS, ResponseReader
from pminfluence._data.table_rules import TableRules
from pminfluence._data.variables import Trend, predictor, prepare, tidied
from pminfluence._data.weights import read_weights
from pminfluence._data.written import as_labels, missing_words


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
            data_notes.words_for_missing(name, found_words)
            for name, found_words in words.items()
            if found_words
        ]
        table_rules.notes[:0] = [data_notes.rows_left_out(dropped, dict.fromkeys(gappy)), *worded]
    return rows, prepared


def _note_circular(
    formula: ParsedFormula, table: pd.DataFrame, arguments: Arguments, table_rules: TableRules
) -> None:
    used = {j for name in formula.predictors for j in frames.matching_columns(table, name)}
    for argument in ("censoring", "upper") if "." in formula.text.partition("~")[2].split() else ():
        for name in arguments.columns.get(argument, ()):
            if used.intersection(frames.matching_columns(table, name)):
                table_rules.note(data_notes.response_among_predictors(name, argument))


def _note_binary(response: Response, name: str, table_rules: TableRules) -> None:
    values = response.values
    is_binary = np.isin(values[:100], (0, 1)).all() and np.isin(values, (0, 1)).all()
    if is_binary and np.ptp(values) and not response.widths.any():
        table_rules.note(data_notes.binary_response(name))


def _groups(
    given: pd.Series | None, table_rules: TableRules
) -> tuple[Array | None, tuple[Any, ...]]:
    if given is None:
        return None, ()
    if pd.api.types.infer_dtype(given) == "string":
        given = tidied(pd.Categorical(given), "scale_by=", table_rules)
    groups, levels = pd.factorize(given, sort=True)
    return groups, tuple(levels)
