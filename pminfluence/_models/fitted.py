"""What the diagnostics may ask of a PyMC model's cases, with or without its mode."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array
from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import counted, printable, quoted
from pminfluence._data.cases import Grouping, columns_behind, on_cases
from pminfluence._fitting.fitted import Fitted, Predicts, Samples
from pminfluence._fitting.objective import Estimate
from pminfluence._fitting.observed import (
    HasCovariates,
    HasPosterior,
    ObservedModel,
    Recording,
    Responses,
)
from pminfluence._fitting.sampling import add_log_likelihood, run_sampler
from pminfluence._fitting.search import estimate_of
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._latent.objective import climb
from pminfluence._models.case_model import CaseModel, case_model_of
from pminfluence._models.cases import ModelCases, named_by, predictors_of, with_predictors
from pminfluence._models.copies import changed_data, data_in_use, pickled, snapshot
from pminfluence._models.field_objective import FieldObjective
from pminfluence._models.groupings import Structure
from pminfluence._models.likelihood import potentials_with_data
from pminfluence._models.objective import ModelObjective, find_mode, held_caveats
from pminfluence._models.parameters import FEW_EFFECTS, is_bounded
from pminfluence._models.response import error_variables, is_limited, is_shape_of
from pminfluence._models.wider_model import wider_laws

# What the diagnostics may ask of a PyMC model's cases, whether or not it has a mode.


class PymcModel(HasCovariates, HasPosterior):
    conditional: "PymcModel | None" = None
    """Where effects are integrated out: the model given them, as a sampler sees it."""

    def __init__(self, cases: ModelCases, objective: ModelObjective | None = None) -> None:
        self._cases, self._objective = cases, objective or cases.objective
        self.labels = cases.labels[self._objective.rows]
        self.response_name = cases.name if cases.graph.is_several else cases.graph.response.name
        self.case_noun = "cell" if len(cases.case_shape) > 1 else "row"
        self.source, self.var_name = cases.source, cases.graph.var_name

    @property
    def objective(self) -> ModelObjective:
        return self._objective

    @property
    def table(self) -> pd.DataFrame:
        return self._cases.table(self._objective.rows)

    def column(self, given: Any, argument: str) -> pd.Series:
        return self._cases.column(given, argument, self._objective.rows)

    def observed(self) -> Array:
        if self._cases.graph.lacks_a_law:
            return np.zeros((len(self.labels), 0))
        return self._objective.by_case(self._objective.y).reshape(len(self.labels), -1)

    def responses(self) -> Responses:
        graph, values = self._cases.graph, self.observed()
        shapes = [np.shape(graph.responses.get(member, ())) for member in graph.members]
        if graph.is_several and shapes == graph.member_shapes:
            values = self._objective.y[self._objective.rows, None]
        return Responses(self.labels, values if values.size else None, self.recording())

    def pymc_model(self) -> Any:
        return self.source.model

    def term_caveats(self) -> list[Note]:
        """Where the cases' terms are not what a user would take them for."""
        graph = self._cases.graph
        caveats = [
            Note(
                f"The cases of {quoted([self._cases.name])} are taken by their one-step terms: "
                "each one's density given the earlier ones. Deleting a case drops its own term, "
                "but its value still enters the later ones, so a wrong value also marks the cases "
                "after it."
            )
        ] * graph.is_stepwise
        if passed := [
            potential.name
            for potential in potentials_with_data(graph.model)
            if potential not in graph.members
        ]:
            judged = [member.name for member in graph.members]
            caveats.append(
                Note(
                    f"The Potential {quoted(passed)} seems to hold cases, such as censored ones, "
                    "and they are not judged. To judge them too, pass "
                    f"var_name={printable([*judged, *passed])}."
                )
            )
        sizes = [(rv, np.prod(shape)) for rv, shape in zip(graph.members, graph.member_shapes)]
        if whole := [
            rv.name
            for rv, size in sizes
            if size == 1 and np.size(graph.responses.get(rv, 0)) > 1 and graph.is_several
        ]:
            caveats.append(
                Note(
                    f"{quoted(whole)} has a joint distribution for all its values, and counts as "
                    "one case. To judge each value, choose it by var_name=."
                )
            )
        return caveats

    def lacking_variables(self, posterior: Any) -> list[str]:
        """The free variables that a posterior leaves out, as it may leave out effects."""
        return [name for name in self._cases.graph.variables if name not in posterior.data_vars]

    def changed_data(self, tree: Any) -> list[str]:
        """The predictors of which a posterior records other values."""
        return list(changed_data(self.source.model, tree)) if self.source.table is None else []

    def coefficients(self) -> Sequence[str]:
        graph = self._cases.graph
        sizes = [int(np.prod(shape)) for shape in graph.variables.values()]
        is_free = [not is_bounded(graph.model, rv) and "float" in rv.dtype for rv in graph.rvs]
        return np.array(graph.names)[np.repeat(is_free, sizes)].tolist()

    def error_parameters(self) -> Sequence[str]:
        graph = self._cases.graph
        with BUILD_LOCK:
            variables = error_variables(graph.model, list(graph.responses))
        return [*variables, *(name for name in graph.names if name.partition("[")[0] in variables)]

    def intercepts(self) -> Sequence[str]:
        graph = self._cases.graph
        slopes = {rv for member in graph.members for rv in with_predictors(graph.model, member)}
        plain = {name for rv, name in zip(graph.rvs, graph.variables) if rv not in slopes}
        return [
            "Intercept",
            "Intercept_centered",
            *(x for x in graph.names if x.partition("[")[0] in plain),
        ]

    def wider_laws(self) -> list[str]:
        return [law.words for law in wider_laws(self._cases.graph)]

    def effects_left_in(self) -> Sequence[str]:
        """Latent effects that are treated as parameters."""
        model, reporting = self._cases.graph.model, self.source.reporting
        return [reporting.name(model[name]) for name in self._cases.graph.effects]

    @cached_property
    def case_model(self) -> CaseModel:
        return case_model_of(self._objective)

    @property
    def effects_in_groups(self) -> Sequence[str]:
        """The free variables whose groups this subject reports on."""
        return ()

    def structure(self, effects: Sequence[str], point: Array | None = None) -> Structure:
        graph = self._cases.graph
        if point is None:
            point = np.where(graph.is_continuous, graph.probe_point, graph.start)
        return Structure(self.case_model, () if graph.probe else effects, point)

    def labelled(self, groupings: Mapping[str, Grouping]) -> dict[str, Grouping]:
        """Bambi's labels are text, where the user's column may hold numbers."""
        by_name, table = dict(groupings), self.table
        for name, grouping in groupings.items():
            if name in table and grouping.is_partition:
                theirs = Grouping.by_column(table[name])
                if grouping.has_the_groups_of(theirs):
                    by_name[name] = replace(grouping, labels=theirs.labels)
        return by_name

    @cached_property
    def _groupings(self) -> dict[str, Grouping]:
        return self.labelled(self.structure(self.effects_in_groups).groupings)

    def groupings(self) -> dict[str, Grouping]:
        return self._groupings

    def grouping(self, name: str) -> Grouping | None:
        if name in self.groupings() or name in self.table:
            return self.groupings().get(name)
        return self.labelled(self.structure(self._cases.graph.effects).groupings).get(name)

    def latent_variables(self, effects: Sequence[str], with_shared: bool) -> list[str]:
        """Those with a value for each case or group. A few effects that most cases share, such as
        shrunken coefficients, are among them only `with_shared`.
        """
        graph, latent = self._cases.graph, []
        for j, (rv, (name, shape)) in enumerate(zip(graph.rvs, graph.variables.items())):
            if rv.name in effects or (shape and not rv.dtype.startswith("float")):
                is_few = rv.name in effects and np.prod(shape) <= FEW_EFFECTS
                latent += [] if is_few and not with_shared and self._reach(j) > 0.5 else [name]
        return latent

    def _reach(self, variable: int) -> float:
        """The share of the cases whose term the variable's first value enters."""
        graph = self._cases.graph
        points = np.tile(np.where(graph.is_continuous, graph.probe_point, graph.start), (2, 1))
        points[1, graph.first_coordinates[variable]] += 0.1
        return float(np.mean(np.diff(self._objective.case_logliks(points), axis=0) != 0))

    def recording(self) -> Recording | None:
        whole = self._cases.graph.recording()
        return whole and whole.take(self._objective.rows)

    def components(self) -> Sequence[int | None]:
        return self._cases.components()

    @property
    def _places(self) -> Array:
        """Of the cases, among the response's values."""
        source = self._objective
        return source.by_case(np.arange(source.y.size)) if self._cases.graph.probe else source.rows

    @cached_property
    def _predictors(self) -> pd.DataFrame:
        graph = self._cases.graph
        shapes = graph.member_shapes if graph.is_several else [self._cases.case_shape]
        frames = [
            pd.DataFrame(
                predictors_of(graph.model, member, shape), pd.RangeIndex(int(np.prod(shape)))
            )
            for member, shape in zip(graph.members, shapes)
        ]
        frame = pd.concat(frames, ignore_index=True).iloc[self._places]
        if self._cases.source.table is not None:
            table = self.table.filter(getattr(graph.model, "pminfluence_columns", self.table))
            frame = table[columns_behind([column.to_numpy() for _, column in frame.items()], table)]
        elif self._cases.source.data is not None:
            frame = named_by(frame, self.table)
        return frame.reset_index(drop=True)

    def predictors(self) -> pd.DataFrame:
        return self._predictors

    def used_columns(self) -> Array:
        table, source = self.table, self.source
        if source.data is None and source.table is None:
            return table.columns.isin([self._cases.name, *data_in_use(source.model)])
        used = [*self._predictors, *columns_behind(list(self.observed().T), table)]
        return table.columns.isin(getattr(source.model, "pminfluence_columns", used))

    def motion(self, covariate: str) -> Any:
        return self._cases.motion(covariate, self._objective.rows)

    def natural_draws(self, posterior: Any) -> Array:
        return self._cases.natural_draws(posterior)

    def all_points(self, posterior: Any) -> Array:
        """On the sampler's scale."""
        return self._objective.points(self._cases.natural_draws(posterior))


def effects_left_in(model: ObservedModel) -> Sequence[str]:
    return model.effects_left_in() if isinstance(model, PymcModel) else ()


# A user's model at its mode.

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
            objective, maxima = climb(objective, start)
            if not maxima.converged[0]:
                raise
            estimate, iterations = estimate_of(objective, maxima), int(maxima.iterations[0])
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
