"""A user's model at its mode."""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes.note import Note, warn
from pminfluence._core.types import Array
from pminfluence._core.wording import counted
from pminfluence._data.cases import on_cases
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fit_abilities import Predicts, Samples
from pminfluence._fitting.fitted import Fitted
from pminfluence._fitting.sampling import add_log_likelihood, run_sampler
from pminfluence._fitting.search import estimate_of
from pminfluence._latent.search import climb
from pminfluence._models.cases import ModelCases
from pminfluence._models.copies import pickled, snapshot
from pminfluence._models.field_objective import FieldObjective
from pminfluence._models.objective import ModelObjective
from pminfluence._models.observed import PymcModel
from pminfluence._models.parts import is_bounded
from pminfluence._models.response import is_limited, is_shape_of
from pminfluence._models.search import find_mode, held_caveats

METHOD_NAMES = {"map": "posterior mode", "ml": "maximum likelihood"}


class FittedModel(PymcModel, Predicts, Samples):
    def __init__(
        self,
        cases: ModelCases,
        objective: ModelObjective,
        start: Array,
        method: str,
        caveats: list[Note],
        warm: bool,
    ) -> None:
        super().__init__(cases, objective)
        self.caveats = caveats
        estimate, n_iterations = self._mode(objective, start, warm)
        Fitted.__init__(self, estimate, method, n_iterations, cases.dropped, self.caveats)

    def _mode(self, objective: ModelObjective, start: Array, warm: bool) -> tuple[Estimate, int]:
        return find_mode(objective, start, warm)

    def pymc_model(self) -> Any:
        self._require_all_cases()
        return self.given_model

    @cached_property
    def given_model(self) -> Any:
        """Unless set to the user's own, a copy: ours serves later calls, and must not change."""
        return snapshot(self.source.model, pickled(self.source.model))

    def _require_all_cases(self) -> None:
        if len(self.labels) < len(self._cases.labels):
            raise InputError(
                "A refit of your own model without some cases has no pm.Model of its own. Build "
                "the model on the remaining rows."
            )

    def sample(self, draws: int, **kwargs: Any) -> xr.DataTree:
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
        points = self._objective.points(self._cases.natural_draws(posterior))
        add_log_likelihood(tree, self._cases.name, self._objective, points, self.labels)
        if recording := self.recording():
            recording.store(tree, self._cases.name, self.labels)
        return tree

    def predict(self, data: Any = None) -> xr.DataArray:
        if data is not None:
            raise InputError(
                "A fit of your own model predicts only its own cases. For new rows use "
                "pm.set_data with pm.sample_posterior_predictive, or Bambi's predict."
            )
        means = self._means()
        others = {f"component_{i}": np.arange(size) for i, size in enumerate(means.shape[1:])}
        return on_cases(means, self.labels, "mean", **others)

    def _means(self) -> Array:
        return self._objective.means(self.estimate.point)

    def predict_observed(self, data: Any = None) -> xr.DataArray:
        if is_limited(self._cases.graph.response):
            raise InputError(
                "The mean of a censored or truncated response is worked out only for regressions "
                "from pmi.fit. For your own model, use fit.simulate(1000).mean('draw')."
            )
        return self.predict(data)

    def keeping(self, rows: Array) -> Fitted:
        return self._refitted(self.objective.take(rows))

    def shifted(self, row: int, shift: float) -> Fitted:
        return self._refitted(self.objective.shifted(row, shift))

    def _refitted(self, objective: ModelObjective) -> Fitted:
        return type(self)(
            self._cases, objective, self.estimate.point, self.method, self.caveats, warm=True
        )

    def draw(self, rng: np.random.Generator) -> Array:
        return self._by_case(self._cases.graph.draw(self.estimate.point, rng))

    def _by_case(self, y: Array) -> Array:
        graph = self._cases.graph
        if graph.is_several and (
            y.shape != graph.case_shape or len(graph.responses) < len(graph.members)
        ):
            raise InputError(
                f"The cases of {graph.title} don't have one value each. Choose one variable by "
                "var_name=."
            )
        return self._objective.by_case(y)

    def parameter_groups(self) -> dict[str, Sequence[str]]:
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

    def description(self) -> list[str]:
        kind = "PyMC" if self._cases.source.table is None else "Bambi"
        return [
            f"{kind} model of {self._cases.name}, {METHOD_NAMES[self.method]}, "
            f"{counted(len(self.labels), 'case')}"
        ]


class FittedField(FittedModel):
    _objective: FieldObjective

    def _mode(self, objective: ModelObjective, start: Array, warm: bool) -> tuple[Estimate, int]:
        assert isinstance(objective, FieldObjective)
        try:
            estimate, iterations = find_mode(objective, start, warm)
        except FitError:
            # A process's noise often has its maximum at 0, where it can be held.
            objective, found = climb(objective, start)
            if not found.converged[0]:
                raise
            estimate, iterations = estimate_of(objective, found), int(found.iterations[0])
        self._objective = objective.with_axes(estimate.information, estimate.held)
        for caveat in (held := held_caveats(estimate)):
            warn(caveat)
        self.caveats = [*self.caveats, *(note for note in held if note not in self.caveats)]
        return Estimate(
            self._objective, estimate.point, estimate.information, estimate.held
        ), iterations

    def with_responses(self, y: Array) -> Fitted:
        """A fit of the same model, whose graph is not built again."""
        return self._refitted(self._objective.changed(y=y))

    def draw(self, rng: np.random.Generator) -> Array:
        return self._objective.simulate(self.estimate.point, rng).response.values

    def description(self) -> list[str]:
        kind = self._objective.kind
        law = f"The cases are one {kind} draw, and each is judged given all the others"
        return [*super().description(), law]
