"""`fit_model`, and the Fit that it returns."""

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._checks import check_choice
from pminfluence._data.cases import on_cases
from pminfluence._errors import InputError, warn
from pminfluence._fitting.fit import Fit
from pminfluence._fitting.storage import Recipe
from pminfluence._models.cases import ModelCases, ModelSubject
from pminfluence._models.objective import ModelObjective
from pminfluence._models.parts import Reporting, free_variables, is_bounded
from pminfluence._models.response import is_shape_of
from pminfluence._models.search import find_mode, starting_point
from pminfluence._models.sources import Source, read_source
from pminfluence._regression.sampling import add_log_likelihood, run_sampler
from pminfluence._types import Array
from pminfluence._wording import counted, named, quoted

_METHODS = {"map": "posterior mode", "ml": "maximum likelihood"}


def fit_model(
    model: Any,
    *,
    var_name: str | None = None,
    method: str = "map",
    start: Mapping[str, Any] | None = None,
) -> Fit:
    """Find the mode of any PyMC or Bambi model with continuous parameters.

    Parameters
    ----------
    model : pm.Model or bambi.Model
        It is never changed. Case labels come from its coords, or from Bambi's data frame.
    var_name : str, optional
        The observed variable whose cases are studied, if there are several. It may also name a
        ``pm.Potential`` with a term for each case.
    method : {"map", "ml"}
        The posterior mode on the natural scale, with no Jacobian; or the maximum without priors.
    start : dict, optional
        Starting values on the natural scale, by variable.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the model has discrete latent variables, or its likelihood is no sum over cases.
    FitError
        If there is no proper mode, as when a group scale goes to 0.
    """
    source = read_source(model)
    reporting = source.reporting
    result = from_arguments(
        source.model, var_name, method, start, source.table, reporting.centres, reporting.offsets
    )
    if source.table is None:
        result._model = model
    return result


def from_arguments(
    model: Any,
    var_name: str | None,
    method: str,
    start: Any,
    table: Any,
    centres: Any,
    offsets: Any,
) -> "ModelFit":
    """Stored fits call this by keyword."""
    arguments = dict(locals())
    check_choice("method", method, _METHODS)
    if discrete := [rv.name for rv in free_variables(model) if not rv.dtype.startswith("float")]:
        raise InputError(
            f"The model has the discrete latent {named('variable', discrete)}, so it has no mode "
            "with a curvature. Sum it out of the model, or use posterior_influence."
        )
    source = Source(model, Reporting(centres, offsets), table)
    cases = ModelCases(source, var_name, "natural" if method == "map" else "none")
    caveats = []
    if cases.dropped:
        caveats.append(
            f"Left out {counted(len(cases.dropped), 'missing response')}: "
            f"{named('case', cases.dropped)}."
        )
    if method == "ml" and (
        kept := [p.name for p in model.potentials if p is not cases.graph.response]
    ):
        caveats.append(
            f"method='ml' counts the Potential {quoted(kept)} as likelihood. If it is a prior, "
            "take it out of the model."
        )
    for caveat in caveats:
        warn(caveat)
    point = starting_point(cases.graph, start)
    result = ModelFit(cases, cases.objective, point, method, caveats, warm=start is not None)
    result._recipe = Recipe("fit_model", arguments)
    return result


class ModelFit(ModelSubject, Fit):
    def __init__(
        self,
        cases: ModelCases,
        objective: ModelObjective,
        start: Array,
        method: str,
        caveats: list[str],
        warm: bool,
    ) -> None:
        super().__init__(cases, objective)
        self._caveats = caveats
        self._model = cases.source.model
        self._estimate, self.n_iterations = find_mode(objective, start, warm)
        self.method = method
        self.dropped = list(cases.dropped)

    @property
    def model(self) -> Any:
        self._require_all_cases()
        return self._model

    def _require_all_cases(self) -> None:
        if self.n_cases < len(self._cases.labels):
            raise InputError(
                "A refit of your own model without some cases has no pm.Model of its own. Build "
                "the model on the remaining rows."
            )

    def sample(self, draws: int = 1000, **kwargs: Any) -> xr.DataTree:
        self._require_all_cases()
        source = self._cases.source
        tree = run_sampler(source.model, draws=draws, **kwargs)
        posterior = tree["posterior"].to_dataset()
        for intercept, terms in source.reporting.centres.items():
            for term, means in terms.items():
                dims = posterior[term].dims[2 : 2 + means.ndim]
                shift = (posterior[term] * xr.DataArray(means, dims=dims)).sum(dims)
                posterior[intercept] = posterior[intercept] - shift
        tree["posterior"] = posterior
        points = self._objective.points(self._natural_draws(posterior))
        add_log_likelihood(tree, self._cases.name, self._objective, points, self._labels)
        return tree

    def predict(self, data: Any = None) -> xr.DataArray:
        if data is not None:
            raise InputError(
                "A fit of your own model predicts only its own cases. For new rows use "
                "pm.set_data with pm.sample_posterior_predictive, or Bambi's predict."
            )
        means = self._objective.means(self._estimate.point)
        others = {f"component_{i}": np.arange(size) for i, size in enumerate(means.shape[1:])}
        return on_cases(means, self._labels, "mean", **others)

    def _keeping(self, rows: Array) -> Fit:
        return self._refitted(self._objective.take(rows))

    def _shifted(self, row: int, shift: float) -> Fit:
        return self._refitted(self._objective.shifted(row, shift))

    def _refitted(self, objective: ModelObjective) -> Fit:
        return ModelFit(
            self._cases, objective, self._estimate.point, self.method, self._caveats, warm=True
        )

    def _draw(self, rng: np.random.Generator) -> Array:
        return self._objective.by_case(self._cases.graph.draw(self._estimate.point, rng))

    def _parameter_groups(self) -> dict[str, Sequence[str]]:
        """By the variables' ranges and names, which is all that a general model tells."""
        graph = self._cases.graph
        groups: dict[str, list[str]] = {"coefficients": [], "scale": [], "shape": []}
        names = iter(graph.names)
        for rv, (name, shape) in zip(graph.rvs, graph.variables.items()):
            scale = re.search(r"(^|_)(sigma|scale|sd)($|_|\[)", name)
            is_shape = is_bounded(graph.model, rv) or is_shape_of(graph.response, rv)
            group = "scale" if scale and is_shape else "shape" if is_shape else "coefficients"
            groups[group] += islice(names, int(np.prod(shape)))
        return dict(groups)

    def _description(self) -> list[str]:
        kind = "PyMC" if self._cases.source.table is None else "Bambi"
        return [
            f"{kind} model of {self._cases.name}, {_METHODS[self.method]}, "
            f"{counted(self.n_cases, 'case')}"
        ]
