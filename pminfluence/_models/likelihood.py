"""A user's model as a term for each case and a rest, with their derivatives."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import SpecifyShape

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import InputError, NotDifferentiableError, running_model, unknown
from pminfluence._core.wording import named, printable, quoted
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE, gradient, kept
from pminfluence._graphs.compiling import CompileKwargs, compiled
from pminfluence._graphs.operations import INCREMENTING, INDEXING, core_op, is_made_by, scalar_type
from pminfluence._graphs.stacked import Derive, Derived, Differentiable, StackedProgram, has_loop
from pminfluence._models.field import Probe, check_dense_size
from pminfluence._models.parameters import (
    ModelParameters,
    Reporting,
    axis_labels,
    cell_labels,
    check_whole_data,
    dot,
    draw_with_gaps,
    frozen,
    has_partial_rows,
    whole_variable,
    wide,
)

# The one-step terms of a series, whose log-density PyMC gives as their sum.


def summands(total: Tensor) -> Tensor:
    """What was added up, in the order of the series: its first values, and then its steps."""
    return pt.concatenate([part.ravel() for part in _parts(total)])


def _parts(total: Tensor) -> list[Tensor]:
    node = total.owner
    if node is None or (total.ndim and not all(total.broadcastable)):
        return [total]
    if isinstance(node.op, CheckParameterValue):
        return [node.op(part, *node.inputs[1:]) for part in _parts(node.inputs[0])]
    if isinstance(node.op, Sum | DimShuffle | SpecifyShape):
        return _parts(node.inputs[0])
    if scalar_type(node) is ps.Add:
        return [part for summand in node.inputs for part in _parts(summand)]
    if isinstance(core_op(node.op), Dot) and node.inputs[0].broadcastable.count(False) == 1:
        return [node.inputs[0].ravel() * node.inputs[1].ravel()]
    if scalar_type(node) in (ps.Neg, ps.Mul, ps.TrueDiv):
        split = [_parts(x) for x in node.inputs]
        sums = [i for i, own in enumerate(split) if any(not all(x.broadcastable) for x in own)]
        if len(sums) == 1 and (scalar_type(node) is ps.Mul or sums == [0]):
            before, after = node.inputs[: sums[0]], node.inputs[sums[0] + 1 :]
            return [node.op(*before, part, *after) for part in split[sums[0]]]
    return [total]


def _changes(terms: Callable[[Array], Array], y: Array) -> list[tuple[int, Array]]:
    """For a few cases: which terms change when that case gets another's response."""
    base, changes = terms(y).ravel(), []
    for i in np.unique(np.linspace(0, y.size - 1, 5).astype(int)):
        moved = y.copy()
        moved.flat[i] = y.max() if y.flat[i] < y.max() else y.min()
        is_same = np.isclose(terms(moved).ravel(), base, 1e-12, 0, equal_nan=True)
        changes.append((int(i), np.flatnonzero(~is_same)))
    return changes


def are_steps(terms: Callable[[Array], Array], y: Array) -> bool:
    """Whether there is a term for each case, and none depends on a later response."""
    if terms(y).size != y.size:
        return False
    return all(len(changed) and changed[0] == i for i, changed in _changes(terms, y))


def lean_on_others(terms: Callable[[Array], Array], y: Array) -> bool:
    return any((changed != i).any() for i, changed in _changes(terms, y))


# Which of a model's observed variables and Potentials hold its cases.

VarName = str | Sequence[str] | None
_OF_A_CDF = (ps.Erf, ps.Erfc, ps.Erfcx, ps.GammaInc, ps.GammaIncC, ps.BetaInc, ps.Log1mexp)
_MOST_HYPERPARAMETERS = 12
"""A longer vector beside a variable of its own length is data, and no list of that one's means."""


def _observed(model: Any) -> dict[str, Tensor]:
    """By the names that the user gave, though missing values split a variable in two."""
    return {
        rv.name[:-9]
        if rv.name.endswith("_observed") and f"{rv.name[:-9]}_unobserved" in model.named_vars
        else rv.name: rv
        for rv in model.observed_RVs
    }


def choose_members(model: Any, var_name: VarName) -> list[Tensor]:
    observed = _observed(model)
    potentials = {potential.name: potential for potential in model.potentials}
    if var_name is None:
        if not (members := [*(observed or potentials).values()]):
            raise InputError(
                "The model has no observed variable. Give its likelihood observed= data."
            )
        return members if observed or len(members) == 1 else potentials_with_data(model) or members
    known = {**{rv.name: rv for rv in model.observed_RVs}, **observed, **potentials}
    names = var_name if isinstance(var_name, list | tuple) else [var_name]
    for name in names or [""]:
        if not isinstance(name, str) or name not in known:
            raise unknown("observed variable", name, [*observed, *potentials])
    return list(dict.fromkeys(known[name] for name in names))


def _arrays(model: Any, tensor: Tensor) -> list[Array]:
    """The fixed arrays that it is made of, but for indexes."""

    def inputs(x: Tensor) -> list[Tensor]:
        if x.owner is None or (x in model.basic_RVs and x is not tensor):
            return []
        kept = 1 if is_made_by(x, INDEXING) else 2 if is_made_by(x, INCREMENTING) else None
        return x.owner.inputs[:kept]

    leaves = [x for x in walk([tensor], inputs) if x.owner is None]
    values = [
        x.get_value() if hasattr(x, "get_value") else getattr(x, "data", None) for x in leaves
    ]
    arrays = [x for x in values if isinstance(x, np.ndarray) and x.dtype.kind in "biuf"]
    # A short vector of whole numbers is a shape.
    return [x for x in arrays if x.size > (1 if x.dtype.kind == "f" else 3)]


def potentials_with_data(model: Any) -> list[Tensor]:
    """Those that are likelihood: they hold data, or several terms of a cdf as censored cases do.

    A prior's arrays have the lengths of its variables, or a little less for their differences.
    """

    def holds_data(potential: Tensor) -> bool:
        graph = list(ancestors([potential], blockers=model.basic_RVs))
        if not _is_one_term(potential) and any(is_made_by(x, _OF_A_CDF) for x in graph):
            return True
        shapes = [rv.type.shape for rv in model.free_RVs if rv in graph]
        dims = [
            d
            for rv in model.free_RVs
            if rv in graph
            for d in model.named_vars_to_dims.get(rv.name) or ()
        ]
        lengths = {n for shape in shapes for n in shape} | {
            len(model.coords.get(d) or ()) for d in dims
        }
        lengths = {n - less for n in lengths if n for less in range(3)}
        return any(
            not lengths.issuperset(set(x.shape) - {1})
            or (x.ndim == 1 and x.size > _MOST_HYPERPARAMETERS and np.ptp(1.0 * x))
            for x in _arrays(model, potential)
        )

    return [potential for potential in model.potentials if holds_data(potential)]


def _is_one_term(potential: Tensor) -> bool:
    return summands(potential).type.shape == (1,)


def all_members(model: Any) -> VarName:
    """All of the likelihood. It is refused unless each case has one term, and all terms a case."""
    if not (more := potentials_with_data(model)):
        return None
    observed = list(_observed(model))
    otherwise = f" If it is a prior, pass var_name={printable(observed)}." * bool(observed)
    is_one_draw = any(
        0 < rv.ndim == getattr(rv.owner.op, "ndim_supp", 0) for rv in model.observed_RVs
    )
    for potential in more:
        opening = f"The Potential {quoted([potential.name])} holds data, so it is likelihood"
        if _is_one_term(potential) or is_one_draw:
            raise InputError(
                f"{opening}, and it can't be split into cases. Give it a term for each case, "
                f"with no sum.{otherwise}"
            )
        if shared := _with_the_same_rows(model, potential):
            raise InputError(
                f"{opening}, and it has more terms for the cases of {quoted(shared)}, as weights "
                "do. A case would then be left out only in part. Write the whole likelihood as one "
                f"Potential with a term for each case, such as weights * pm.logp(...).{otherwise}"
            )
    return [variable.name for variable in (*model.observed_RVs, *more)] if observed else None


def _with_the_same_rows(model: Any, potential: Tensor) -> list[str]:
    """The observed variables with which it shares a column, that has a value for each term."""
    (count,) = summands(potential).type.shape
    own = [x for x in _arrays(model, potential) if count in (None, len(x)) and np.ptp(1.0 * x)]
    alike = []
    for rv in model.observed_RVs:
        responses = _arrays(model, model.rvs_to_values[rv])
        lengths = {len(x) for x in responses}
        theirs = [x for x in (*responses, *_arrays(model, rv)) if len(x) in lengths]
        alike += [rv.name] * any(np.array_equal(x, y) for x in own for y in theirs)
    return alike


def feeds_another(model: Any, rv: Tensor) -> bool:
    others = [
        x for other in model.basic_RVs if other.owner is not rv.owner for x in other.owner.inputs
    ]
    return rv in set(ancestors([*others, *model.potentials]))


# A user's model as a term for each case, and a rest.


class ModelLikelihood(ModelParameters):
    """`priors` is "none", "natural" (without Jacobians) or "sampler" (with them)."""

    def __init__(
        self,
        model: Any,
        var_name: VarName,
        priors: str,
        reporting: Reporting | None = None,
        compile_kwargs: CompileKwargs = None,
    ) -> None:
        self.priors, self.compile_kwargs = priors, compile_kwargs
        check_whole_data(model)
        self.members = choose_members(model, var_name)
        self.response, names = self.members[0], [member.name for member in self.members]
        self.title, self.is_several = quoted(names), len(names) > 1
        self.var_name = names if self.is_several else names[0]
        self.lacks_a_law = self.is_several or self.response not in model.observed_RVs
        self.lacks_a_law |= has_partial_rows(self.response)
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
            and (whole := draw_with_gaps(self.response)) is not None
        ):
            is_observed = whole_variable(model, self.response)[1]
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
                axes = axis_labels(self.model, rv.name, values.shape or (1,))
                raise InputError(
                    f"The response {quoted([rv.name])} is missing (NaN) in "
                    f"{named('case', cell_labels(axes)[gaps.ravel()])}, and pm.observe and "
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

    @cached_property
    def has_loop(self) -> bool:
        return has_loop(self._likelihood.given[1])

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
        gradients = gradient(total, [y])
        return StackedProgram(
            [point, y, along],
            [total, *gradients, *gradient(dot(gradients, [along]), [y])],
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
        is_summed = [
            self.by_steps or (member in model.potentials and (self.is_several or not member.ndim))
            for member in self.members
        ]
        member_terms = [summands(x) if flag else x for x, flag in zip(member_terms, is_summed)]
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


# A user's objective and its derivatives, at many points and along many directions in one call.
# Second derivatives are products with a direction: k of them, never n.

_MANY_OPERATIONS = 50
"""A longer graph's derivatives take longer to build than to run."""


class _Calculus:
    """Each derivative of one form of the graph is built once, when it is first asked for."""

    def __init__(self, weights: Tensor, *graph: Tensor) -> None:
        *self.values, self.y, terms, rest = graph
        self.weights, self.along = weights, [value.type() for value in self.values]
        self.total = (weights * terms).sum() + rest

    @cached_property
    def gradients(self) -> list[Tensor]:
        return gradient(self.total, self.values)

    @cached_property
    def _second(self) -> list[Tensor]:
        return gradient(dot(self.gradients, self.along), [*self.values, self.weights])

    def outputs(self, kind: str) -> list[Tensor]:
        if kind == "gradient":
            return self.gradients
        if kind == "hessian":
            return [*self.gradients, *self._second[:-1]]
        if kind == "case_weight":
            return self._second[-1:]
        if kind == "response":
            return gradient(dot(self.gradients, self.along), [self.y])
        return gradient(dot(self._second[:-1], self.along), [self.weights])


class ModelDerivatives(ModelLikelihood):
    @cached_property
    def _calculus(self) -> Callable[..., _Calculus]:
        return cache(partial(_Calculus, self._weights))

    def _derived(self, kind: str, many_y: bool = False) -> Derived | None:
        """None if PyTensor lacks a derivative that it needs."""

        def derive(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
            calculus = self._calculus(*inputs, *outputs)
            stacked = [*calculus.values, calculus.weights, *calculus.along * (kind != "gradient")]
            tensors = [calculus.total, *calculus.outputs(kind)]
            return (
                ([*stacked, calculus.y], [], tensors)
                if many_y
                else (stacked, [calculus.y], tensors)
            )

        return self.if_possible((kind, many_y, self.priors), lambda: self.differentiable, derive)

    def if_possible(
        self, key: Hashable, graph: Callable[[], Differentiable], derive: Derive
    ) -> Derived | None:
        def build() -> Derived | None:
            with contextlib.suppress(*NO_DERIVATIVE):
                return Derived(graph(), derive, self.compile_kwargs)
            return None

        return self.built(key, build)

    @cached_property
    def _is_intricate(self) -> bool:
        with BUILD_LOCK:
            if (graph := self._likelihood.stable) is None:
                return True
        return sum(x.owner is not None for x in ancestors(graph[1][:1])) > _MANY_OPERATIONS

    @property
    def has_hessians(self) -> bool:
        return self._derived("hessian") is not None

    @cached_property
    def takes_many_responses(self) -> bool:
        """Not if they are an index, which only one at a time can be."""
        graph: Differentiable = self.differentiable
        with BUILD_LOCK:
            if graph.stable is None:
                return False
            inputs, outputs = graph.stable
        nodes = [x.owner for x in ancestors(outputs) if x.owner]
        indices = [
            x
            for node in nodes
            if isinstance(node.op, (*INDEXING, *INCREMENTING))
            for x in node.inputs[1:]
        ]
        return inputs[-1] not in set(
            ancestors([x for x in indices if "int" in getattr(x, "dtype", "")])
        )

    def _run_derived(
        self,
        program: Derived,
        wanted: Sequence[int],
        points: Array,
        y: Array,
        weights: Array,
        directions: Array | None = None,
    ) -> list[Array]:
        """`weights` have a first axis, of the points or of 1, and `y` may have the points'."""
        stacks = [*self.as_stacks(points[:, None]), weights[:, None]]
        stacks += [] if directions is None else self.as_stacks(directions[None])
        if y.ndim > self.observed.ndim:
            return self._run(program, wanted, [*stacks, y[:, None]])
        return self._run(program, wanted, stacks, y)

    def values_and_gradients(self, points: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        if (program := self._derived("gradient", y.ndim > self.observed.ndim)) is None:
            raise NotDifferentiableError(
                "PyTensor can't differentiate this model, so it has no mode or curvature.",
                "posterior_influence needs only its posterior.",
            )
        wanted = range(1 + len(self._values))
        values, *gradients = self._run_derived(program, wanted, points, y, weights)
        return values[:, 0, 0], np.concatenate(gradients, axis=2)[:, 0]

    def with_hessians(self, points: Array, y: Array, weights: Array) -> tuple[Array, ...] | None:
        if (program := self._derived("hessian", y.ndim > self.observed.ndim)) is None:
            return None
        count, axes = len(self._values), np.eye(points.shape[1])
        values, *products = self._run_derived(
            program, range(1 + 2 * count), points, y, weights, axes
        )
        slopes = np.hstack([result[:, 0] for result in products[:count]])
        return values[:, 0, 0], slopes, np.concatenate(products[count:], axis=2)

    def along(
        self, kind: str, point: Array, y: Array, weights: Array, directions: Array
    ) -> Array | None:
        """For each direction v: vᵀΔ for "case_weight" and "response", or else each case's
        second derivative. None if PyTensor can't, or would take long to build the last.
        """
        if (kind == "case_information" and self._is_intricate) or (
            program := self._derived(kind)
        ) is None:
            return None
        shape = y.shape if kind == "response" else self.case_shape
        if not len(directions):
            return np.zeros((0, *shape))
        (product,) = self._run_derived(program, [1], point[None], y, weights[None], directions)
        return product.reshape(len(directions), *shape)

    def sampler_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """The response, and the two parts of the density that a sampler sees."""
        return self._y, *self._terms(priors="sampler")
