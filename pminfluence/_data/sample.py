"""Everything that a regression reads from the user's table, checked and lined up by case."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._data import censoring as censor
from pminfluence._data import frames
from pminfluence._data.cases import case_labels
from pminfluence._data.censoring import Kind, Response
from pminfluence._data.design import Design, build_design, materialize, prepare
from pminfluence._data.formula import ParsedFormula, parse_formula
from pminfluence._errors import InputError
from pminfluence._types import Array
from pminfluence._wording import counted, named, quoted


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
    groups: Array | None
    """Each case's scale, as a position in `levels`."""
    levels: tuple[Any, ...]
    dropped: pd.Index
    notes: tuple[str, ...]
    """How the table was read, where the user should be told."""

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
            groups=groups,
            levels=levels,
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
) -> Sample:
    """`columns` holds left, right, censoring, upper, weights and scale_by, as they were given."""
    table = frames.as_frame(data)
    formula = parse_formula(formula_text, table, scope)
    given = {name: value for name, value in columns.items() if value is not None}
    _check_combination(given)
    limits = {n: given.pop(n) for n in ("left", "right") if _is_number(given.get(n))}
    extras = {name: frames.per_row(table, value, name) for name, value in given.items()}
    table.index = case_labels(table.index)
    extras = {name: values.set_axis(table.index) for name, values in extras.items()}
    used = {
        name: frames.column(table, name)
        for name in formula.variables([*formula.response, *formula.terms])
    }

    needed = [*used.values(), *(values for name, values in extras.items() if name != "upper")]
    rows, dropped, notes = _complete_rows(table, needed)
    labels = table.index
    if len(dropped):
        labels = labels[rows]
        used = {name: values.iloc[rows] for name, values in used.items()}
        extras = {name: values.iloc[rows] for name, values in extras.items()}

    values, marks = _response_values(formula, used, labels)
    response = _response(values, marks, {**limits, **extras}, labels)
    response_name = str(formula.response[0])
    remedy = "Correct it, or leave it empty."
    frames.check_finite(response.values, labels, f"The response {quoted([response_name])}", remedy)
    if marks is not None:
        notes.append(
            f"{counted(int(np.count_nonzero(marks)), 'response')} written with < or > "
            f"{'was' if np.count_nonzero(marks) == 1 else 'were'} read as censored at that limit."
        )

    covariates = {name: used[name] for name in formula.variables(formula.terms)}
    variables = prepare(formula, covariates, len(labels))
    groups, levels = _groups(extras.get("scale_by"))
    reserved = ["sigma", *shape_names, *(f"sigma[{level}]" for level in levels)]
    return Sample(
        table=table,
        rows=rows,
        labels=labels,
        design=build_design(formula, variables, labels, reserved),
        response=response,
        response_name=response_name,
        weights=_weights(extras.get("weights"), labels),
        groups=groups,
        levels=levels,
        dropped=dropped,
        notes=tuple(notes),
    )


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and not value.ndim)


def _check_combination(given: Mapping[str, Any]) -> None:
    if "censoring" in given and ("left" in given or "right" in given):
        raise InputError("Give either limits (left=, right=) or a censoring= column, not both.")
    if "upper" in given and "censoring" not in given:
        raise InputError(
            "upper= holds the upper ends of intervals, and needs a censoring= column that marks "
            "them. For a ceiling on the response, use right=."
        )


def _complete_rows(
    table: pd.DataFrame, needed: list[pd.Series]
) -> tuple[Array, pd.Index, list[str]]:
    missing = np.zeros(len(table), dtype=bool)
    gappy = []
    for values in needed:
        gaps = (
            np.isnan(frames.floats(values))
            if values.dtype.kind == "f"
            else values.isna().to_numpy()
        )
        if gaps.any():
            missing |= gaps
            gappy.append(values.name)
    where = f"missing values in {quoted(dict.fromkeys(gappy))}"
    if missing.all():
        cause = f"Every row has {where}" if gappy else "The data have no rows"
        raise InputError(f"{cause}, so there is nothing to fit. Check the table and the formula.")
    dropped = table.index[missing]
    note = f"Left out {counted(len(dropped), 'row')} with {where}: {named('case', dropped)}."
    return np.flatnonzero(~missing), dropped, [note] if gappy else []


def _response_values(
    formula: ParsedFormula, used: dict[str, pd.Series], labels: pd.Index
) -> tuple[Array, Array | None]:
    """The response; and, if a laboratory wrote limits into it, each case's kind of censoring."""
    columns, marks = {}, None
    for name in formula.variables(formula.response):
        values = used[name]
        if not frames.is_numeric(values) and (split := censor.split_marks(values)):
            values, marks = split
            marked = name
        columns[name] = frames.numbers(values, f"The response {quoted([name])}")
    if not columns:
        raise InputError(f"The response of {quoted([formula.text])} uses no column. Name one.")

    def evaluate(columns: dict[str, Array]) -> Array:
        if (name := formula.response[0].factors[0].expr) in columns and len(columns) == 1:
            return columns[name]
        matrix, _ = materialize(formula.response, pd.DataFrame(columns), formula)
        if matrix.shape != (len(labels), 1):
            raise InputError(f"The response of {quoted([formula.text])} must be one column.")
        return matrix[:, 0]

    result = evaluate(columns)
    if marks is not None:
        # A decreasing function of the response, such as 1 / y, turns "below" into "above".
        nudged = columns[marked] + 1e-6 * (np.abs(columns[marked]) + (columns[marked] == 0))
        with np.errstate(invalid="ignore"):
            falls = evaluate({**columns, marked: nudged}) < result
        marks = np.where(falls, -marks, marks).astype(np.int8)
    return result, marks


def _response(
    values: Array, marks: Array | None, given: Mapping[str, Any], labels: pd.Index
) -> Response:
    if "censoring" in given:
        if marks is not None:
            raise InputError("The response has limits written as < or >. Leave out censoring=.")
        upper = frames.numbers(given["upper"], "upper=") if "upper" in given else None
        return censor.response_of_kinds(
            values, censor.read_kinds(given["censoring"]), upper, labels
        )

    def limit(side: str, absent: float) -> Array:
        value = given.get(side, absent)
        if isinstance(value, pd.Series):
            return frames.numbers(value, f"{side}=")
        if np.isnan(value):
            raise InputError(f"{side}= is NaN. Give a number, or leave it out.")
        return np.broadcast_to(float(value), values.shape)

    left, right = limit("left", -np.inf), limit("right", np.inf)
    response = censor.response_at_limits(values, left, right, labels)
    if marks is None:
        return response
    if (clash := marks * response.kinds < 0).any():
        raise InputError(
            f"The limit written into the response of {named('row', labels[clash])} lies beyond "
            "the opposite limit given by left= or right=. Correct one of them."
        )
    kinds = np.where(marks != Kind.NONE, marks, response.kinds)
    return censor.response_of_kinds(response.values, kinds, None, labels)


def _weights(given: pd.Series | None, labels: pd.Index) -> Array:
    if given is None:
        return np.ones(len(labels))
    weights = frames.numbers(given, "weights=")
    frames.check_finite(weights, labels, "The weight", "Weights must be finite.")
    if (weights < 0).any():
        raise InputError(
            f"The weight is negative in {named('row', labels[weights < 0])}. Weights multiply each "
            "case's log-likelihood, and must be 0 or more."
        )
    if not weights.any():
        raise InputError("Every weight is 0, so there is nothing to fit. Check weights=.")
    return weights


def _groups(given: pd.Series | None) -> tuple[Array | None, tuple[Any, ...]]:
    if given is None:
        return None, ()
    groups, levels = pd.factorize(given, sort=True)
    return groups, tuple(levels)
