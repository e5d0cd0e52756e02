"""All that is read of a Bambi model. Its inner names change between releases."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors

from pminfluence._core.compat import as_datatree, as_native
from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import first_line
from pminfluence._models.bambi_design import DesignDerivatives, design_derivatives
from pminfluence._models.parts import Reporting

TESTED = ("0.17", "0.21")
"""The releases that the tests run on: the newest for PyMC 5, and for PyMC 6."""
_ORDINAL = ("cumulative", "sratio")
_PARENT_IS_MEAN = (
    *("gaussian", "t", "bernoulli", "binomial", "beta", "beta_binomial", "poisson"),
    *("negativebinomial", "gamma", "wald", "laplace", "exponential", "weibull"),
)


@dataclass(frozen=True, eq=False)
class BambiModel:
    model: Any
    """PyMC's."""
    reporting: Reporting
    table: pd.DataFrame
    kept: Array | None
    """Marks the fitted rows, if Bambi left some out."""
    first_derivatives: DesignDerivatives
    is_ordinal: bool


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
            first_derivatives=design_derivatives(
                _design_terms(model), model.data if kept is None else model.data[kept]
            ),
            is_ordinal=model.family.name in _ORDINAL,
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
    import formulae

    used = set()
    for formula in model.formula.get_all_formulas():
        used |= formulae.model_description(formula.partition("~")[2]).var_names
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
    found = as_datatree(model.predict(idata, "response_params", rows, inplace=False))
    groups = [found[name].to_dataset() for name in ("posterior", "predictions") if name in found]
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
    import formulae

    used = formulae.model_description(model.formula.main).var_names
    complete = model.data[[name for name in model.data if name in used]].notna().all(axis=1)
    return None if complete.all() else complete.to_numpy()
