"""A model under wider likelihoods. Each brings new shapes, which stand last in a point."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.pytensorf import find_rng_nodes
from scipy import special

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import InputError, UnsupportedError, running_model
from pminfluence._core.wording import quoted
from pminfluence._data.censoring import Kind
from pminfluence._graphs.calculus import gradient
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.stacked import Derived, Differentiable, in_pieces
from pminfluence._models.case_model import CaseModel
from pminfluence._models.graph import SamplerGraph, continuous_among
from pminfluence._models.parameters import frozen, whole_variable
from pminfluence._models.response import has_fixed_censoring, recording_of
from pminfluence.distributions._censored import ResponseRV, case_loglik
from pminfluence.distributions._skew import SkewStudentLaw
from pminfluence.distributions._symmetric import NormalLaw
from pminfluence.distributions._tabulated import TabulatedLaw
from pminfluence.families._catalogue import as_family
from pminfluence.families._family import Declaration, Domain, Shape, declaration_of

_USUAL = {"normal": "student_t", "lognormal": "student_t"}
_USUAL |= {"poisson": "negative_binomial", "binomial": "beta_binomial"}
_OF_COUNTS = frozenset(["negative_binomial", "beta_binomial"])
_WORDS = {"student_t": "Student-t errors", "negative_binomial": "a negative binomial"}
_WORDS |= {"beta_binomial": "a beta-binomial"}
_EXTRA = Shape("extra", Domain.POSITIVE, (0, np.inf), (0.3,), ("HalfNormal", (("sigma", 1),)))
"""A count's further spread: 1/√α of a negative binomial, and 1/√κ of a beta-binomial."""
_LEAST_EXTRA = 1e-8
"""Of its square. Below that the law is the narrow one, and its log-gammas cancel badly."""
_CODES = {
    "negative_binomial": ("pm.NegativeBinomial", "mu=mu, alpha={extra} ** -2"),
    "beta_binomial": ("pm.BetaBinomial", "n=n, alpha=p * (k := {extra} ** -2), beta=(1 - p) * k"),
    "normal": ("pm.Normal", "mu=mu, sigma=sigma"),
    "logistic": ("pm.Logistic", "mu=mu, s=sigma"),
    "student_t": ("pm.StudentT", "nu={nu}, mu=mu, sigma=sigma"),
    "skew_normal": (
        "pmi.distributions.SkewNormal",
        "alpha=(a := {alpha}), sigma=sigma, mu=mu - sigma * a * (2 / np.pi / (1 + a**2)) ** 0.5",
    ),
    "sahu_skew_normal": (
        "pmi.distributions.SkewNormal",
        "alpha=(d := {delta}) / sigma, sigma=(sigma**2 + d**2) ** 0.5, "
        "mu=mu - d * (2 / np.pi) ** 0.5",
    ),
    "skew_t": (
        "pmi.distributions.SkewT",
        "alpha=(a := {alpha}), nu=(nu := {nu}), sigma=sigma, mu=mu - sigma * a * "
        "(nu / np.pi / (1 + a**2)) ** 0.5 * pt.exp(pt.gammaln((nu - 1) / 2) - pt.gammaln(nu / 2))",
    ),
    "contaminated_normal": ("pmi.distributions.ContaminatedNormal", "mu=mu, sigma=sigma, {all}"),
    "power_exponential": ("pmi.distributions.PowerExponential", "mu=mu, sigma=sigma, {all}"),
    "slash": ("pmi.distributions.Slash", "mu=mu, sigma=sigma, base={base}, {all}"),
}


def _uncensored(rv: Tensor) -> Tensor:
    return rv.owner.inputs[0] if isinstance(rv.owner.op, CensoredRV) else rv


def _kind(rv: Tensor) -> str:
    op = _uncensored(rv).owner.op
    if isinstance(op, ResponseRV):
        return "normal" if isinstance(op.law, NormalLaw) else ""
    return str(getattr(op, "name", ""))


def _numbers(tensors: list[Tensor]) -> list[Array]:
    return compiled([], frozen(tensors))()


@dataclass(frozen=True)
class Wider:
    """A law that nests that of one observed variable. It is known by names, and so is pickled."""

    response: str
    law: str

    @property
    def words(self) -> str:
        return _WORDS.get(self.law, f"{self.law} errors")

    @property
    def _declaration(self) -> Declaration | None:
        return None if self.law in _OF_COUNTS else declaration_of(as_family(self.law))

    def shapes(self, graph: SamplerGraph) -> list[Shape]:
        """Those that are estimated, with the priors that `fit.sample()` gives them."""
        if (declaration := self._declaration) is None:
            return [_EXTRA]
        shapes, spread = [], float(self._responses(graph).std())
        for shape in declaration.form.estimated:
            if shape.in_response_units:
                shape = replace(shape, prior=("Normal", (("sigma", float(f"{3 * spread:.3g}")),)))
            # With no more than one degree of freedom there is no mean to keep.
            needs_mean = isinstance(declaration.form.law, SkewStudentLaw) and shape.name == "nu"
            shapes.append(replace(shape, domain=Domain.FROM_ONE) if needs_mean else shape)
        return shapes

    def _responses(self, graph: SamplerGraph) -> Array:
        y = graph.responses[rv := graph.model[self.response]]
        return np.log(y) if _kind(rv) == "lognormal" else y

    def log_density(self, graph: SamplerGraph, free: Tensor) -> Tensor:
        """Of the responses and of the shapes, which are given on the whole line."""
        total, values = pt.zeros(()), []
        for j, shape in enumerate(self.shapes(graph)):
            values.append(value := shape.domain.constrain(x := free[j]))
            prior = getattr(pm, shape.prior[0]).dist(**dict(shape.prior[1]))
            total += pm.logp(prior, value) + pt.log(pt.grad(value, x))
        rv, y = graph.model[self.response], self._responses(graph)
        if declaration := self._declaration:
            return total + _of_errors(graph, rv, y, declaration, values)
        size, latent = 1 / (values[0] ** 2 + _LEAST_EXTRA), _uncensored(rv).owner
        *trials, mean = graph.model.replace_rvs_by_values(list(latent.op.dist_params(latent)))
        if trials:
            law = pm.BetaBinomial.dist(n=trials[0], alpha=mean * size, beta=(1 - mean) * size)
        else:
            law = pm.NegativeBinomial.dist(mu=mean, alpha=size)
        if latent is not rv.owner:
            law = pm.Censored.dist(law, *rv.owner.inputs[1:3])
        return total + pm.logp(law, y).sum()

    def code(self, graph: SamplerGraph) -> str:
        """The line that takes the observed variable's place in the model."""
        rv, declaration = graph.model[self.response], self._declaration
        given = (
            dict(zip(declaration.form.law.shape_names, declaration.values)) if declaration else {}
        )
        shapes = {"delta": given.get("alpha"), **given} | {
            s.name: _code_of(s) for s in self.shapes(graph)
        }
        name, arguments = _CODES[self.law.partition("(")[0]]
        base = json.dumps(str(getattr(declaration and as_family(self.law), "base", "")))
        every = ", ".join(f"{key}={shapes[key]}" for key in given)
        arguments = arguments.format(all=every, base=base, **shapes)
        label = json.dumps(whole_variable(graph.model, rv)[0], ensure_ascii=False)
        observed = "np.log(y)" if _kind(rv) == "lognormal" else "y"
        if rv is _uncensored(rv) and not has_fixed_censoring(rv):
            return f"{name}({label}, {arguments}, observed={observed})"
        limits = "np.log(lower), np.log(upper)" if _kind(rv) == "lognormal" else "lower, upper"
        return f"pm.Censored({label}, {name}.dist({arguments}), {limits}, observed={observed})"


def _code_of(shape: Shape) -> str:
    law, keywords = shape.prior
    arguments = ", ".join(f"{key}={value:g}" for key, value in keywords)
    if shape.domain is Domain.FROM_ONE and "lower" not in dict(keywords):
        return f'pm.Truncated("{shape.name}", pm.{law}.dist({arguments}), lower=1)'
    return f'pm.{law}("{shape.name}", {arguments})'


def _of_errors(
    graph: SamplerGraph, rv: Tensor, y: Array, declaration: Declaration, estimated: list[Tensor]
) -> Tensor:
    """With the same mean and scale. Only the censored rows take a tail's integral."""
    form, values, latent = declaration.form, iter(estimated), _uncensored(rv).owner
    mu, sigma = latent.op.dist_params(latent)[:2]
    shapes = [
        next(values) if x is None else pt.constant(x, dtype="float64") for x in declaration.values
    ]
    sigma, shapes = form.standardize(sigma, shapes)
    residuals = y - (mu - sigma * form.law.mean(*shapes))
    recording = recording_of(rv, graph.responses[rv], _numbers)
    assert recording
    law = form.law
    if recording.kinds.any() and not any(shape.in_response_units for shape in form.shapes):
        law = TabulatedLaw(law, form.free)
    # The logarithm's Jacobian, which is constant.
    total = pt.as_tensor(-y.ravel() @ (recording.kinds == Kind.NONE) * (_kind(rv) == "lognormal"))
    for kind in np.unique(recording.kinds):
        rows = np.flatnonzero(recording.kinds == kind)

        def at_rows(x: Tensor, rows: Array = rows) -> Tensor:
            if all(x.broadcastable):
                return x.reshape(())
            whole = (
                x if x.broadcastable == residuals.broadcastable else x + np.zeros(y.shape)
            ).ravel()
            return whole if len(rows) == y.size else whole[rows]

        given = at_rows(residuals), recording.widths[rows], at_rows(sigma), [*map(at_rows, shapes)]
        terms, weights = case_loglik(law, Kind(kind), *given), recording.weights[rows]
        total += (terms if (weights == 1).all() else weights * terms).sum()
    return total


def wider_laws(graph: SamplerGraph, laws: Sequence[Any] | None = None) -> list[Wider]:
    """For each observed variable in turn: the usual one, or those of `laws` that suit it."""
    chosen = None if laws is None else [_law_named(law) for law in laws]
    wider = []
    for rv in graph.responses:
        if (usual := _USUAL.get(_kind(rv))) is None or _is_as_wide_as_can_be(graph, rv):
            continue
        suited = [x for x in chosen or () if x == usual or _OF_COUNTS.isdisjoint([x, usual])]
        wider += [Wider(rv.name, law) for law in ([usual] if chosen is None else suited)]
    if strange := [law for law in chosen or () if law not in [x.law for x in wider]]:
        raise InputError(
            f"No observed variable can take the law {quoted(strange)}. A normal or log-normal one "
            "takes pmi.families, a Poisson 'negative_binomial', and a binomial 'beta_binomial'."
        )
    return list(dict.fromkeys(wider))


def _law_named(law: Any) -> str:
    if isinstance(law, str) and law in _OF_COUNTS:
        return law
    if declaration_of(family := as_family(law)).generator:
        raise InputError(
            f"{family} is a law of all the errors together. Name one of single errors."
        )
    return str(family)


def _is_as_wide_as_can_be(graph: SamplerGraph, rv: Tensor) -> bool:
    """A binomial of one trial is a Bernoulli."""
    return _kind(rv) == "binomial" and graph.responses[rv].max() <= 1 and _has_one_trial(rv)


def _has_one_trial(rv: Tensor) -> bool:
    trials = (latent := _uncensored(rv).owner).op.dist_params(latent)[0]
    return not find_rng_nodes([trials]) and bool(np.max(_numbers([trials])[0]) <= 1)


_DEGREES = 5
"""Of the shapes' proposal, a Student-t. Its tails are heavier than any prior's."""
_PILOT_DRAWS, _PILOT_SHAPES, _PILOT_ROUNDS = 16, 12, 3
"""Each round may narrow the proposal fourfold, which is enough for 100,000 rows."""


class WiderModel(CaseModel):
    """Its "cases" are the changes, as a `PriorModel`'s are. With all their weights it is the model
    itself, beside shapes that follow a proposal and touch nothing. So draws of those complete the
    user's, and weights or chains take both to the wider model's posterior.
    """

    def __init__(
        self, model: CaseModel, laws: Sequence[Wider], proposal: Array | None = None
    ) -> None:
        """`proposal` has the shapes' centres and scales."""
        super().__init__(model.objective)
        if model.n_cases < np.prod(self.graph.case_shape) or any(
            find_rng_nodes(rv.owner.inputs[1:3])
            for rv in (self.graph.model[law.response] for law in laws)
            if rv is not _uncensored(rv)
        ):
            raise UnsupportedError("Its limits or its cases are not fixed. Sample the wider model.")
        self._model, self.laws, self.n_cases = model, list(laws), len(laws)
        self._size, shapes = len(model.is_continuous), [law.shapes(self.graph) for law in laws]
        self._owners = np.repeat(np.arange(len(laws)), [*map(len, shapes)])
        starts = [shape.domain.unconstrain(shape.starts[0]) for own in shapes for shape in own]
        is_slant = np.array([shape.is_slant for own in shapes for shape in own], bool)
        first = np.array([np.where(is_slant, 0.0, starts), np.ones(len(starts))])
        self._proposal = first if proposal is None else proposal
        self.is_continuous = np.append(model.is_continuous, np.ones(len(starts), bool))

    def __reduce__(self) -> tuple[Any, ...]:
        return WiderModel, (self._model, self.laws, self._proposal)

    @property
    def cost(self) -> float:
        return self._model.cost

    @property
    def suits_chains(self) -> bool:
        return self._model.suits_chains and all(map(self._gradient_program, range(self.n_cases)))

    def compiled(self, probes: Array) -> CaseModel:
        return self

    def _density(self, case: int) -> Differentiable:
        graph, law = self.graph, self.laws[case]

        def build() -> Differentiable:
            shapes = pt.tensor(dtype="float64", shape=(max(np.sum(self._owners == case), 1),))
            terms = graph.density_with(
                graph.model[law.response], law.log_density(graph, shapes), shapes
            )
            return terms.mapped(
                lambda inputs, outputs: (inputs, [pt.add(*(x.sum() for x in outputs))])
            )

        return graph.built((law, "density"), build)

    def _gradient_program(self, case: int) -> Derived | None:
        def derive(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
            return inputs, [], [*outputs, *gradient(outputs[0], continuous_among(inputs))]

        return self.graph.if_possible(
            (self.laws[case], "gradient"), lambda: self._density(case), derive
        )

    def _stacks(self, case: int, points: Array) -> list[Array]:
        """A law with no shape of its own gets one that it ignores."""
        shapes = points[:, None, self._size :][..., self._owners == case]
        return [
            *self.graph.as_stacks(points[:, None]),
            shapes if shapes.size else np.zeros((1, 1, 1)),
        ]

    def _log_proposal(self, points: Array) -> tuple[Array, Array]:
        """Of each shape, but for a constant; and its slope."""
        centres, scales = self._proposal
        z = (points[:, self._size :] - centres) / scales
        return -(_DEGREES + 1) / 2 * np.log1p(z**2 / _DEGREES), -(_DEGREES + 1) * z / (
            _DEGREES + z**2
        ) / scales

    def _log_ratio(self, case: int, points: Array) -> Array:
        """Of the wider density, over the proposal of its shapes."""
        count, key = len(self.graph.rvs) + 1, (self.laws[case], "values")
        program = self.graph.built(key, lambda: self._density(case).program(count))
        with running_model("the wider model"):
            logs = in_pieces(program, [0], self._stacks(case, points))[0][:, 0, 0]
        logs = logs - self._log_proposal(points)[0][:, self._owners == case].sum(axis=1)
        return np.where(np.isnan(logs), -np.inf, logs)

    def completed(self, points: Array, rng: np.random.Generator) -> Array:
        centres, scales = self._proposal
        return np.hstack(
            [points, centres + scales * rng.standard_t(_DEGREES, (len(points), len(scales)))]
        )

    def fitted_to(self, points: Array, rng: np.random.Generator) -> "WiderModel":
        """With a proposal near the shapes' law given some of those draws. Any would be exact."""
        model, some = self, points[rng.integers(len(points), size=_PILOT_DRAWS)]
        for _ in range(_PILOT_ROUNDS):
            pilot, proposal = (
                model.completed(np.repeat(some, _PILOT_SHAPES, 0), rng),
                model._proposal.copy(),
            )
            for case in np.unique(self._owners).tolist():
                logs = np.maximum(model._log_ratio(case, pilot), -1e300).reshape(len(some), -1)
                weights, is_own = (
                    special.softmax(logs, axis=1).ravel() / len(some),
                    self._owners == case,
                )
                shapes = pilot[:, self._size :][:, is_own]
                proposal[0, is_own] = centres = weights @ shapes
                proposal[1, is_own] = np.maximum(
                    np.sqrt(weights @ (shapes - centres) ** 2), proposal[1, is_own] / 4
                )
            model = WiderModel(self._model, self.laws, proposal)
        return model

    def log_likelihood(self, points: Array, cases: Array | None = None) -> Array:
        """Points that lack the shapes get the proposal's centres."""
        if points.shape[1] == self._size:
            points = np.hstack([points, np.tile(self._proposal[0], (len(points), 1))])
        narrow = self._model.logp(points[:, : self._size], np.ones(self._model.n_cases))
        chosen = range(self.n_cases) if cases is None else cases
        return np.column_stack([narrow - self._log_ratio(case, points) for case in chosen])

    def logp(self, points: Array, weights: Array) -> Array:
        if weights.all():
            logs = self._model.logp(points[:, : self._size], np.ones(self._model.n_cases))
        else:
            logs = self._log_ratio(int(weights.argmin()), points)
        return logs + self._log_proposal(points)[0].sum(axis=1)

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]:
        """Each row of the weights makes one change, or none."""
        weights, count = np.atleast_2d(weights), int(self._model.is_continuous.sum())
        cases = np.broadcast_to(
            np.where(weights.all(axis=1), -1, weights.argmin(axis=1)), len(points)
        )
        proposed, slopes = self._log_proposal(points)
        logp = np.sum(proposed * (self._owners != cases[:, None]), axis=1)
        gradients = np.hstack([np.empty((len(points), count)), slopes])
        for case in np.unique(cases).tolist():
            rows = np.flatnonzero(cases == case)
            if case < 0:
                given = points[rows, : self._size], np.ones(self._model.n_cases), may_be_far
                totals, own = self._model.logp_and_gradient(*given)
            else:
                program, stacks = self._gradient_program(case), self._stacks(case, points[rows])
                assert program
                wanted = range(1 + sum(stack.dtype.kind == "f" for stack in stacks))
                with running_model("the wider model"):
                    outputs = in_pieces(
                        program.for_far_points() if may_be_far else program, wanted, stacks
                    )
                totals, own = outputs[0][:, 0, 0], np.concatenate(outputs[1:], axis=2)[:, 0]
            columns = np.flatnonzero(np.append(np.ones(count, bool), self._owners == case))
            logp[rows] += totals
            gradients[np.ix_(rows, columns)] = own[:, : len(columns)]
        return logp, gradients
