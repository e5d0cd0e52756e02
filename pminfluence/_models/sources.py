"""A user's PyMC or Bambi model, as a private copy with its case labels."""

import contextlib
import copy
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from pminfluence._errors import InputError
from pminfluence._models.parts import Reporting
from pminfluence._types import Array


@dataclass(frozen=True, eq=False)
class Source:
    model: Any
    reporting: Reporting
    table: pd.DataFrame | None
    """Bambi's data."""
    kept: Array | None = None
    """Marks its fitted rows, if Bambi left some out."""


def is_model(candidate: object) -> bool:
    return isinstance(candidate, pm.Model) or _is_bambi(candidate)


def _is_bambi(candidate: object) -> bool:
    return any(
        kind.__module__.startswith("bambi.") for kind in type(candidate).__mro__
    ) and hasattr(candidate, "build")


def read_source(model: Any) -> Source:
    if not is_model(model):
        raise InputError(
            f"Expected a pm.Model or a bambi.Model, not {type(model).__name__}. For a formula and "
            "a table, use pmi.fit."
        )
    if not _is_bambi(model):
        return Source(_snapshot(model), Reporting(), None)
    if not model.built:
        model = copy.copy(model)
        model.build()
    backend = model.backend
    free = [rv.name for rv in backend.model.free_RVs]
    effects = [name.removesuffix("_offset") for name in free if name.endswith("_offset")]
    offsets = tuple(name for name in effects if name in backend.model.named_vars)
    reporting = Reporting(_centres(model), offsets)
    return Source(_snapshot(backend.model), reporting, model.data.copy(), _fitted_rows(model))


def _snapshot(model: Any) -> Any:
    """So that a later pm.set_data doesn't change the fit under the user's feet."""
    # A model with an Op that can't be pickled is used as it is.
    with contextlib.suppress(Exception):
        return cloudpickle.loads(cloudpickle.dumps(model))
    return model


def _centres(model: Any) -> dict[str, dict[str, Any]]:
    """Bambi fits centred predictors, and un-centres the intercept only in its posterior."""
    centres = {}
    for part in model.backend.distributional_components.values():
        component = part.component
        if model.center_predictors and component.intercept_term and component.common_terms:
            intercept = component.intercept_term
            extra = model.backend.model[intercept.alias or intercept.name].ndim
            means = {}
            for term in component.common_terms.values():
                name = term.alias or term.name
                mean = np.mean(term.data, axis=0)
                means[name] = np.reshape(mean, (-1,) * (model.backend.model[name].ndim - extra))
            centres[intercept.alias or intercept.name] = means
    return centres


def _fitted_rows(model: Any) -> Array | None:
    if not model.dropna:
        return None
    import formulae

    used = formulae.model_description(model.formula.main).var_names
    complete = model.data[[name for name in model.data if name in used]].notna().all(axis=1)
    return None if complete.all() else complete.to_numpy()
