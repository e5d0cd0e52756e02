"""A user's model as a term for each case, and a rest."""

import contextlib
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.replace import graph_replace

from pminfluence._core.errors import InputError, running_model
from pminfluence._core.types import Array, Tensor
from pminfluence._core.wording import named, quoted
from pminfluence._graphs.backends import CompileKwargs
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE, gradient, kept
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.derived import Differentiable
from pminfluence._graphs.stacked import StackedProgram, has_loop
from pminfluence._models import parts
from pminfluence._models.field_probe import Probe, check_dense_size
from pminfluence._models.members import VarName, choose_members, feeds_another
from pminfluence._models.parameters import ModelParameters, dot, frozen, wide
from pminfluence._models.steps import are_steps, lean_on_others, summands


class ModelLikelihood(ModelParameters):
    """`priors` is "none", "natural" (without Jacobians) or "sampler" (with them)."""

    def __init__(
        self,
        model: Any,
        var_name: VarName,
        priors: str,
        reporting: parts.Reporting | None = None,
        compile_kwargs: CompileKwargs = None,
    ) -> None:
        self.priors, self.compile_kwargs = priors, compile_kwargs
        parts.check_whole_data(model)
        self.members = choose_members(model, var_name)
        self.response, names = self.members[0], [member.name for member in self.members]
        self.title, self.is_several = quoted(names), len(names) > 1
        self.var_name = names if self.is_several else names[0]
        self.lacks_a_law = self.is_several or self.response not in model.observed_RVs
        self.lacks_a_law |= parts.has_partial_rows(self.response)
        """Whether the cases have no one law: a Potential's, several variables', rows with gaps."""
        super().__init__(model, reporting)

        given = [rv for rv in self.members if rv in model.observed_RVs]
        data = compiled([], frozen([pt.zeros(()), *(model.rvs_to_values[rv] for rv in given)]))()
        self.responses = {
            rv: np.asarray(value, wide(value.dtype)) for rv, value in zip(given, data[1:])
        }
        self.observed = self.responses.get(self.response, np.zeros(()))
        if self.is_several:
            self.observed = self.flatten([np.zeros(0), *self.responses.values()])
        self._drawn, self.by_steps = self.response, False
        if (
            len(model.observed_RVs) == 1
            and not self.is_several
            and (whole := parts.draw_with_gaps(self.response)) is not None
        ):
            is_observed = parts.whole_variable(model, self.response)[1]
            self._drawn, self.observed = whole, _filled(self.observed, is_observed)
        if not self.is_several:
            check_dense_size(self._drawn, self.observed.size)
        self._y = pt.tensor(dtype=self.observed.dtype, shape=self.observed.shape)
        self.case_shape = self.case_terms(self.start, self.observed).shape
        self._weights = pt.tensor(dtype="float64", shape=self.case_shape)
        self._check_for_gaps()
        self.probe: Probe | None = None
        """For cases that are one normal or Student-t draw."""
        if np.prod(self.case_shape) == 1 and self.observed.size > 1:
            self._take_apart()

    def _check_for_gaps(self) -> None:
        """PyMC imputes a NaN only where the variable is made with its data."""
        for rv, values in self.responses.items():
            is_whole = values.dtype.kind == "i"
            gaps = values == np.iinfo(values.dtype).min if is_whole else np.isnan(values)
            if gaps.any() and not np.isfinite(self.case_terms(self.start, self.observed)).all():
                axes = parts.axis_labels(self.model, rv.name, values.shape or (1,))
                raise InputError(
                    f"The response {quoted([rv.name])} is missing (NaN) in "
                    f"{named('case', parts.cell_labels(axes)[gaps.ravel()])}, and pm.observe and "
                    "pm.Data impute nothing. Leave those out, or pass the array to observed=."
                )

    def under(self, priors: str) -> Self:
        """With those priors in its objective. The two share all that either builds."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), priors=priors)
        return other

    @property
    def probe_point(self) -> Array:
        """Off the start, at which a coefficient may be 0."""
        return self.start + 0.1 * np.random.default_rng(0).uniform(0.5, 1, len(self.start))

    def _take_apart(self) -> None:
        if self.observed.dtype.kind == "f" and not self._is_nonlinear_recursion():
            with BUILD_LOCK, contextlib.suppress(*NO_DERIVATIVE):
                self.probe = Probe.of(self._in_response(), self.probe_point, self.observed.ravel())
        if self.probe or self._drawn is not self.response or self.observed.ndim > 1:
            return
        self.by_steps, self._functions = True, {}
        if are_steps(partial(self.case_terms, self.probe_point), self.observed):
            self.case_shape = self.observed.shape
            self._weights = pt.tensor(dtype="float64", shape=self.case_shape)

    def _is_nonlinear_recursion(self) -> bool:
        """A scan's derivatives take long to compile, and values show that it is not normal."""
        if not has_loop(self._likelihood.given[1][:1]):
            return False
        line = [self.observed * size for size in (0.5, 1.0, 1.5, 2.0)]
        values = np.ravel(
            [self.case_terms(self.probe_point, y.astype(self._y.dtype)) for y in line]
        )
        return not abs(np.diff(values, 3)[0]) <= 1e-9 * np.abs(values).max()

    def _in_response(self) -> StackedProgram:
        """The likelihood, its gradient in the responses, and its Hessian times a direction."""
        point = pt.tensor(dtype="float64", shape=self.start.shape)
        y, along = (pt.tensor(dtype="float64", shape=(self.observed.size,)) for _ in range(2))
        given = self._as_pieces([point], [0] * len(self._values))
        given[self._y] = self._y.type.filter_variable(
            y.reshape(self.observed.shape).astype(self._y.dtype)
        )
        (total,) = graph_replace([self._likelihood.given[1][0].sum()], given, strict=False)
        first_derivatives = gradient(total, [y])
        return StackedProgram(
            [point, y, along],
            [total, *first_derivatives, *gradient(dot(first_derivatives, [along]), [y])],
            3,
        )

    @cached_property
    def is_stepwise(self) -> bool:
        """Whether a case's term depends on other cases' responses."""
        if self.lacks_a_law or self.case_shape != self.observed.shape:
            return False
        return self.by_steps or lean_on_others(
            partial(self.case_terms, self.probe_point), self.observed
        )

    def by_member(self, y: Any) -> dict[Tensor, Any]:
        """The responses of several variables stand in one flat vector."""
        if not self.is_several:
            return dict.fromkeys(self.responses, y)
        ends = np.cumsum([0, *(response.size for response in self.responses.values())]).tolist()
        return {
            rv: y[start:end].reshape(response.shape).astype(response.dtype)
            for (rv, response), start, end in zip(self.responses.items(), ends, ends[1:])
        }

    def _logps(
        self, rvs: Sequence[Tensor], jacobian: bool, response: Tensor | None = None
    ) -> list[Tensor]:
        """`response` stands in for the model's."""
        model, given = self.model, self.by_member(self._y)
        replacements = (
            {}
            if self.lacks_a_law
            else {self.response: self._drawn if response is None else response}
        )
        given = {replacements.get(rv, rv): _as_value(rv, y, self.model) for rv, y in given.items()}
        values = model.rvs_to_values
        if self._drawn is not self.response:
            values = {rv: x for rv, x in values.items() if rv.owner is not self.response.owner}
        known = {"rvs_to_values": {**values, **given}}
        known["rvs_to_transforms"] = {**model.rvs_to_transforms, **dict.fromkeys(given)}
        chosen = [replacements.get(rv, rv) for rv in rvs]

        def build() -> list[Tensor]:
            return transformed_conditional_logp(chosen, jacobian=jacobian, **known) if rvs else []

        return kept(self._functions, ("logps", jacobian, *chosen), build)

    def _member_terms(
        self, others: Sequence[Tensor], jacobian: bool, response: Tensor | None = None
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """The members' terms; the rest of the likelihood's; and those of the other variables."""
        model = self.model
        logps = self._logps([*model.observed_RVs, *others], jacobian, response)
        potentials = self._in_values(model.potentials) if model.potentials else []
        terms = dict(zip(model.observed_RVs, logps)) | dict(zip(model.potentials, potentials))
        member_terms = [terms.pop(member) for member in self.members]
        if self.by_steps or self.is_several:
            is_summed = [self.by_steps or member in model.potentials for member in self.members]
            member_terms = [
                summands(term) if flag else term for term, flag in zip(member_terms, is_summed)
            ]
        return member_terms, list(terms.values()), logps[len(model.observed_RVs) :]

    def _joined(self, terms: list[Tensor]) -> Tensor:
        return pt.concatenate([term.ravel() for term in terms]) if self.is_several else terms[0]

    def _terms(self, response: Tensor | None = None, priors: str = "") -> tuple[Tensor, Tensor]:
        """The cases' log-likelihoods, and the sum of everything else in the objective."""
        priors = priors or self.priors
        member_terms, data, laws = self._member_terms(
            self.rvs * (priors != "none"), priors == "sampler", response
        )
        return self._joined(member_terms), pt.add(
            0.0, 0.0, *(term.sum() for term in (*data, *laws))
        )

    @cached_property
    def member_shapes(self) -> list[tuple[int, ...]]:
        if not self.is_several:
            return [self.case_shape]
        function = self._function(
            "members", lambda: ([*self._values, self._y], self._member_terms([], False)[0])
        )
        return [np.shape(term) for term in function(*self._split(self.start), self.observed)]

    @cached_property
    def drawn_members(self) -> list[Tensor]:
        """Those that a simulation draws anew. It holds a Potential, and a variable that is also a
        predictor.
        """
        if not self.is_several:
            return self.members
        return [rv for rv in self.responses if not feeds_another(self.model, rv)]

    @property
    def _likelihood(self) -> Differentiable:
        """Of the values and the responses: the cases' terms, and then the likelihood's others."""

        def build() -> Differentiable:
            try:
                member_terms, others, _ = self._member_terms([], False)
            except NotImplementedError:
                raise InputError(
                    f"PyMC has no log-density for {self.title}. Give it one."
                ) from None
            return Differentiable(
                [*self._values, self._y], frozen([self._joined(member_terms), *others])
            )

        return self.built("likelihood", build)

    def _priors(self, jacobian: bool) -> Differentiable:
        """Of the values: each free variable's prior, element by element."""

        def build() -> Differentiable:
            return Differentiable(self._values, frozen(self._logps(self.rvs, jacobian)))

        return self.built(("priors", jacobian), build)

    def _with_rest(self, priors: str) -> Differentiable:
        def added(inputs: list[Tensor], terms: list[Tensor]) -> Any:
            return inputs, [terms[0], pt.add(np.float64(0), 0.0, *(x.sum() for x in terms[1:]))]

        def build() -> Differentiable:
            if priors == "none":
                return self._likelihood.mapped(added)
            return self._likelihood.beside(self._priors(priors == "sampler")).mapped(added)

        return self.built(("terms", priors), build)

    @property
    def differentiable(self) -> Differentiable:
        """The cases' terms, and the sum of everything else in the objective."""
        return self._with_rest(self.priors)

    @property
    def _cases(self) -> StackedProgram:
        return self.built("cases", lambda: self._likelihood.program(len(self._values)))

    def case_terms(self, point: Array, y: Array) -> Array:
        with running_model(self.title):
            return np.array(self._cases([0], *self.as_stacks(point[None, None]), y)[0][0, 0])

    def stacked_terms(self, points: Array, y: Array) -> Array:
        return self._run(self._cases, [0], self.as_stacks(points[:, None]), y)[0][:, 0]


def _as_value(rv: Tensor, y: Tensor, model: Any) -> Tensor:
    dtype = model.rvs_to_values[rv].dtype
    return y.astype(dtype) if dtype != y.dtype and rv.dtype == "float32" else y


def _filled(values: Array, is_observed: Any) -> Array:
    """What stands in a gap is integrated out, and only needs to be near."""
    places = np.arange(is_observed.size)
    return np.interp(places, places[is_observed.ravel()], values).reshape(is_observed.shape)
