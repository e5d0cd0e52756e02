"""How the design moves when a covariate does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data.design import Design
from pminfluence._data.formula import is_wrapped_factor
from pminfluence._data.frames import loose


@dataclass(frozen=True, eq=False)
class Motion:
    """The derivatives (rows × columns) of some design columns, per s.d. of the covariate."""

    columns: Array
    first_derivatives: Array
    offset: Array | None = None
    """The offset's derivative, if the covariate is in it."""


def has_covariate(design: Design, name: str) -> bool:
    return name in design.names or loose(name) in map(loose, design.variables)


def covariate_motion(design: Design, name: str, counted: Array) -> Motion:
    """`counted` marks the rows over which the standard deviation is taken."""
    formula = design.formula
    variables = [v for v in design.variables if v == name] or [
        v for v in design.variables if loose(v) == loose(name) and name not in design.names
    ]
    if not variables:
        if name not in design.names:
            numeric = [v for v, values in design.variables.items() if values.dtype.kind == "f"]
            others = [column for column in design.names if column != "Intercept"]
            raise unknown("covariate", name, dict.fromkeys([*numeric, *others]))
        index = design.names.index(name)
        spread = _spread(design.matrix[counted, index], name)
        return Motion(np.array([index]), np.broadcast_to(spread, (len(counted), 1)))

    name = variables[0]
    terms = [t for t in formula.terms if any(name in formula.uses[f.expr] for f in t.factors)]
    columns = np.array([i for term in terms for i in design.spec.term_indices[term]], int)
    values = design.variables[name].to_numpy()
    if values.dtype.kind not in "fb" or any(map(is_wrapped_factor, formula.factors_using(name))):
        raise InputError(
            f"The covariate {quoted([name])} is categorical, so it can't move by a small amount. "
            "Name a numeric variable, or one of its columns: "
            f"{quoted(design.names[i] for i in columns)}."
        )
    if name in formula.variables(formula.response):
        raise InputError(
            f"The covariate {quoted([name])} is also part of the response. Name a design column, "
            "or put the response in a column of its own."
        )
    values = values.astype(float)
    spread = _spread(values[counted], name)
    in_offset = name in formula.variables(formula.offsets)
    if (
        len(columns) == 1
        and not in_offset
        and [factor.expr for factor in terms[0].factors] == [name]
    ):
        return Motion(columns, np.broadcast_to(spread, (len(values), 1)))

    def columns_at(moved: Array) -> Array:
        return design.evaluate(design.variables.assign(**{name: moved}))[:, [*columns, -1]]

    first_derivatives = spread * _differentiated(columns_at, values, spread, name)
    return Motion(
        columns, first_derivatives[:, :-1], first_derivatives[:, -1] if in_offset else None
    )


def _spread(values: Array, name: str) -> float:
    spread = float(np.std(values, ddof=1))
    if not spread > 0:
        raise InputError(f"The covariate {quoted([name])} is constant. Name one that varies.")
    return spread


def _differentiated(
    columns_at: Callable[[Array], Array], x: Array, spread: float, name: str
) -> Array:
    """By extrapolated differences: a formula is arbitrary code, which nothing can differentiate."""
    low, high = x.min(), x.max()
    base = columns_at(x)
    inward = np.where(x < (low + high) / 2, 1.0, -1.0)
    for moved in (np.arange(len(x)) % 2 == 0, np.arange(len(x)) % 2 == 1):
        others = columns_at(x + 0.01 * spread * inward * moved)[~moved]
        if not np.allclose(others, base[~moved], rtol=1e-13, atol=0):
            raise InputError(
                f"A term mixes the rows of {quoted([name])}, so one case can't move alone. Use "
                "center() or scale(), which keep their fitted values, or name a design column."
            )

    def difference(step: float, one_sided: Array) -> Array:
        a = (x + step * inward) - x
        b = (x + step * inward * np.where(one_sided, 2, -1)) - x
        rise_a, rise_b = columns_at(x + a) - base, columns_at(x + b) - base
        return (rise_a * (b / a)[:, None] - rise_b * (a / b)[:, None]) / (b - a)[:, None]

    first_derivatives, best = np.zeros_like(base), np.full(base.shape, np.inf)
    typical = np.ptp(base, axis=0) / (high - low) + np.finfo(float).tiny
    with np.errstate(all="ignore"):
        for step in 1e-3 * spread * 16.0 ** -np.arange(7):
            # Splines refuse values beyond the data, so steps at the ends go inwards.
            one_sided = (x - step < low) | (x + step > high)
            coarse, fine = difference(step, one_sided), difference(step / 2, one_sided)
            error = np.abs(fine - coarse) / (np.abs(fine) + typical)
            # Steps too small to change a rounded value agree with each other by accident.
            better = (error < best) & (best > 1e-6)
            first_derivatives[better], best[better] = (
                ((4 * fine - coarse) / 3)[better],
                error[better],
            )
            if best.max() <= 1e-6:
                break
    if best.max() > 1e-4:
        raise InputError(
            f"A term has no derivative in {quoted([name])} at {x[best.max(axis=1).argmax()]:g}. "
            "Name one design column as the covariate."
        )
    return first_derivatives
