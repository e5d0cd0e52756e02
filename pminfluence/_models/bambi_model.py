"""All that is read of a Bambi model. Its inner names change between releases."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors

from pminfluence._core.arrays import Array
from pminfluence._core.compat import as_datatree, as_native
from pminfluence._core.errors import InputError, ModelError, running_model
from pminfluence._core.wording import first_line
from pminfluence._models.parameters import Reporting

# How a Bambi model's design moves with each numeric column of its data.

DesignDerivatives = dict[str, list[tuple[Array, Array]]]
"""For each variable, the design's columns that it enters, with their slopes in it."""


def design_derivatives(
    terms: Iterable[tuple[Any, set[str]]], data: pd.DataFrame
) -> DesignDerivatives:
    """A variable is left out if any of its terms can't be moved, as a factor can't. `terms` are
    formulae's, each with the variables that it uses.
    """
    by_name: DesignDerivatives = {}
    immovable = set()
    for term, names in terms:
        for name in sorted(names & set(data.columns)):
            values = data[name]
            if values.dtype.kind not in "iuf" or values.nunique() < 2:
                continue
            try:
                # A term is any Python function, which may fail at moved values.
                with (
                    np.errstate(all="raise", under="ignore"),
                    running_model("a term of the formula"),
                ):
                    by_name.setdefault(name, []).extend(_differentiated(term, data, name))
            except ModelError:
                immovable.add(name)
    return {name: columns for name, columns in by_name.items() if columns and name not in immovable}


def _differentiated(term: Any, data: pd.DataFrame, name: str) -> list[tuple[Array, Array]]:
    values = data[name].to_numpy(float)
    sizes = np.where(values != 0, np.minimum(np.abs(values), values.std()), values.std())
    steps = 1e-5 * sizes
    here, up, down = (
        np.asarray(term.eval_new_data(data.assign(**{name: values + sign * steps})), float).reshape(
            len(data), -1
        )
        for sign in (0, 1, -1)
    )
    slopes = (up - down) / (2 * steps[:, None])
    return [(a, b) for a, b in zip(here.T, slopes.T) if b.any()]


def derivatives_of_array(array: Array, columns: list[tuple[Array, Array]]) -> Array | None:
    """For an array in the model's graph that has some of those columns, centred or not."""
    if array.dtype.kind not in "iuf" or array.shape[:1] != columns[0][0].shape:
        return None
    matrix = array.reshape(len(array), -1)
    slopes = np.zeros(matrix.shape)
    for design_column, target in zip(matrix.T, slopes.T):
        for column, slope in columns:
            if any(
                np.allclose(design_column, column - shift, 0, 1e-6 * np.ptp(column))
                for shift in (0, column.mean())
            ):
                target[:] = slope
    return slopes.reshape(array.shape) if slopes.any() else None


# All that is read of a Bambi model. Its inner names change between releases.

TESTED = ("0.17", "0.21")
"""The releases that the tests run on: the newest for PyMC 5, and for PyMC 6."""
_ORDINAL = ("cumulative", "sratio")
_PARENT_IS_MEAN = (
    *("gaussian", "t", "bernoulli", "binomial", "beta", "beta_binomial", "poisson"),
    *("negativebinomial", "gamma", "wald", "laplace", "exponential", "weibull"),
)
Scaling = tuple[Array | None, Array | None]
"""The response's column and the predictors', by whose spreads a prior is widened and narrowed."""


@dataclass(frozen=True, eq=False)
class BambiModel:
    model: Any
    """PyMC's."""
    reporting: Reporting
    table: pd.DataFrame
    kept: Array | None
    """Marks the fitted rows, if Bambi left some out."""
    slopes: DesignDerivatives
    is_ordinal: bool
    columns: list[str]
    """Those of the table that its formulas use."""
    scalings: dict[str, Scaling]


def is_bambi(candidate: object) -> bool:
    modules = [kind.__module__ for kind in type(candidate).__mro__]
    return any(module.startswith("bambi.") for module in modules) and hasattr(candidate, "build")


def read_bambi(model: Any) -> BambiModel:
    if not model.built:
        model = copy.copy(model)
        model.build()
    try:
        kept = _fitted_rows(model)
        return BambiModel(
            model=model.backend.model,
            reporting=Reporting(_centres(model), _offsets(model)),
            table=model.data.copy(),
            kept=kept,
            slopes=design_derivatives(
                _design_terms(model), model.data if kept is None else model.data[kept]
            ),
            is_ordinal=model.family.name in _ORDINAL,
            scalings=_scalings(model),
            columns=_columns_in(model, model.formula.get_all_formulas()),
        )
    except (AttributeError, KeyError, TypeError) as error:
        if ".".join((installed := version("bambi")).split(".")[:2]) in TESTED:
            raise
        raise InputError(
            f"This model can't be read ({first_line(error)}). Bambi {installed} is not tested, "
            f"only {' and '.join(TESTED)}. Install one of those, or pass the posterior alone, with "
            "its log_likelihood group."
        ) from error


def predictor_names(model: Any) -> list[str]:
    """The columns of its data that its formulas use, other than in the response."""
    sides = [formula.partition("~")[2] for formula in model.formula.get_all_formulas()]
    return _columns_in(model, sides)


def _columns_in(model: Any, formulas: list[str]) -> list[str]:
    import formulae

    used = {name for text in formulas for name in formulae.model_description(text).var_names}
    return [name for name in model.data if name in used]


def mean_parameter(model: Any) -> tuple[str, bool]:
    """The main parameter's name; and whether it is the mean, or that of a proportion."""
    parent = model.family.likelihood.parent
    alias = next(p.alias for p in _parameters(model) if getattr(p, "is_parent", False))
    return alias or parent, model.family.name in _PARENT_IS_MEAN


def predicted_parameters(model: Any, drawn: xr.Dataset, rows: pd.DataFrame) -> xr.Dataset:
    """Those of the response's law, at each draw and for each of those rows."""
    per_row = [name for name, values in drawn.items() if "__obs__" in values.dims]
    drawn = drawn.drop_vars([*per_row, "__obs__"], errors="ignore")
    idata = as_native(xr.DataTree.from_dict({"posterior": drawn}))
    predicted = as_datatree(model.predict(idata, "response_params", rows, inplace=False))
    groups = [
        predicted[name].to_dataset() for name in ("posterior", "predictions") if name in predicted
    ]
    names = [p.alias or p.name for p in _parameters(model)]
    return xr.Dataset({name: group[name] for group in groups for name in names if name in group})


def _parameters(model: Any) -> list[Any]:
    """Of the response's law. Older releases call them components."""
    return list(
        (model.parameters if hasattr(type(model), "parameters") else model.components).values()
    )


def _name(term: Any) -> str:
    return term.alias or term.name


def _offsets(model: Any) -> tuple[str, ...]:
    """The group effects that are a scale times a free variable."""
    built = model.backend.model
    terms = [
        term
        for parameter in _parameters(model)
        for term in getattr(parameter, "terms", {}).values()
    ]
    of_groups = {name for term in terms if "|" in term.name for name in (term.name, term.alias)}
    return tuple(
        variable.name
        for variable in built.deterministics
        if variable.name in of_groups
        and (offset := built.named_vars.get(f"{variable.name}_offset")) in built.free_RVs
        and offset in set(ancestors([variable]))
    )


def _centres(model: Any) -> dict[str, dict[str, Any]]:
    """Bambi fits centred predictors, and un-centres the intercept only in its posterior."""
    built, centres = model.backend.model, dict[str, dict[str, Any]]()
    for parameter in _parameters(model) if model.center_predictors else ():
        if not (getattr(parameter, "intercept_term", None) and parameter.common_terms):
            continue
        # Where the centred one has a name of its own, the model itself gives the intercept.
        if f"{(intercept := _name(parameter.intercept_term))}_centered" in built.named_vars:
            continue
        centres[intercept] = {
            _name(term): np.reshape(
                np.mean(term.data, axis=0),
                (-1,) * (built[_name(term)].ndim - built[intercept].ndim),
            )
            for term in parameter.common_terms.values()
        }
    return centres


def _scalings(model: Any) -> dict[str, Scaling]:
    """Of the default priors. The intercept's is wide enough for any of the data's subsets."""
    if not model.auto_scale:
        return {}
    parent = next(p for p in _parameters(model) if getattr(p, "is_parent", False))
    response = None
    if model.family.name in ("gaussian", "t"):
        term = getattr(model, "response_term", None) or model.response_component.term
        response = np.reshape(term.data, (len(term.data), -1))[:, :1].astype(float)

    def measured(values: Any) -> Array | None:
        """A level's mark keeps a weak prior whatever is left out."""
        columns = np.reshape(values, (len(values), -1)).astype(float)
        is_measured = ~np.isin(columns, (0, 1)).all(axis=0) & (np.ptp(columns, axis=0) > 0)
        return columns[:, is_measured] if is_measured.any() else None

    def is_default(owner: Any) -> bool:
        return getattr(getattr(owner, "prior", None), "auto_scale", False)

    scalings: dict[str, Scaling] = {
        p.alias or p.name: (response, None)
        for p in _parameters(model)
        if p.name == "sigma" and is_default(p)
    }
    for term in filter(is_default, parent.common_terms.values()):
        scalings[_name(term)] = response, measured(term.data)
    for term in filter(is_default, parent.group_specific_terms.values()):
        scalings[f"{_name(term)}_sigma"] = response, measured(term.predictor)
    return {name: pair for name, pair in scalings.items() if any(x is not None for x in pair)}


def _design_terms(model: Any) -> Iterator[tuple[Any, set[str]]]:
    for parameter in _parameters(model):
        design = getattr(parameter, "design", None)
        for matrix in filter(None, [design and design.common, design and design.group]):
            for term in matrix.terms.values():
                expression = getattr(term, "expr", term)
                yield expression, set(getattr(expression, "var_names", ()))


def _fitted_rows(model: Any) -> Array | None:
    if not model.dropna:
        return None
    complete = model.data[_columns_in(model, [model.formula.main])].notna().all(axis=1)
    return None if complete.all() else complete.to_numpy()
