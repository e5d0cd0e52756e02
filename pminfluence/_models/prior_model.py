"""A model under other priors. Each change of a prior is one more term with a weight."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.multivariate import _LKJCholeskyCovRV
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import InputError, running_model, unknown
from pminfluence._core.wording import quoted
from pminfluence._graphs.calculus import gradient
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.operations import is_made_by
from pminfluence._graphs.stacked import Derived, Differentiable, in_pieces
from pminfluence._models.case_model import CaseModel
from pminfluence._models.graph import SamplerGraph, continuous_among
from pminfluence._models.parameters import frozen, is_bounded

# A law c times as wide.


class _Form(NamedTuple):
    code: str
    """With a place for each parameter of PyTensor's Op."""
    powers: tuple[int, ...]
    """Of c, by which those parameters are multiplied."""
    rate: int | None = None
    """The one whose inverse PyMC's users write."""


_FORMS = {
    "normal": _Form("Normal({}, {})", (0, 1)),
    "halfnormal": _Form("HalfNormal({1})", (0, 1)),
    "truncated_normal": _Form("TruncatedNormal({}, {}, lower={}, upper={})", (0, 1, 0, 0)),
    "lognormal": _Form("LogNormal({}, {})", (0, 1)),
    "zerosumnormal": _Form("ZeroSumNormal({})", (1, 0)),
    "multivariate_normal": _Form("MvNormal({}, cov={})", (0, 2)),
    "t": _Form("StudentT({}, mu={}, sigma={})", (0, 0, 1)),
    "halfstudentt": _Form("HalfStudentT({}, {})", (0, 1)),
    "multivariate_studentt": _Form("MvStudentT({}, mu={}, scale={})", (0, 0, 2)),
    "cauchy": _Form("Cauchy({}, {})", (0, 1)),
    "halfcauchy": _Form("HalfCauchy({})", (1,)),
    "laplace": _Form("Laplace({}, {})", (0, 1)),
    "logistic": _Form("Logistic({}, {})", (0, 1)),
    "exponential": _Form("Exponential({})", (1,), rate=0),
    "gamma": _Form("Gamma({}, {})", (-2, 2), rate=1),
    "invgamma": _Form("InverseGamma({}, {})", (-2, -2)),
    "beta": _Form("Beta({}, {})", (-2, -2)),
    "dirichlet": _Form("Dirichlet({})", (-2,)),
    "uniform": _Form("Uniform({}, {})", (1, 1)),
}
_FLAT = "flat", "half_flat", "discrete_uniform"
_MOST_WRITTEN = 6
"""Values of one parameter, in a law's code."""


def _kind(rv: Tensor) -> str:
    return str(getattr(rv.owner.op, "name", "")).lower()


@dataclass(frozen=True, eq=False)
class _Law:
    """One whose width is a matter of its parameters."""

    rv: Tensor
    """The variable whose log-density changes."""
    value: Tensor
    core: Tensor
    """The same, before any truncation."""
    wrapper: str = "{}"
    anchor: float | None = None
    """The point of a uniform law that stays."""

    @cached_property
    def _parameters(self) -> list[Tensor]:
        return list(self.core.owner.op.dist_params(self.core.owner))

    @cached_property
    def _parts(self) -> list[tuple[Array, list[str]]]:
        return [*map(_factors, self._parameters)]

    def _widened(self, parameters: Sequence[Any], scale: Any, maximum: Any) -> list[Any]:
        if self.anchor is not None:
            return [self.anchor + (bound - self.anchor) * scale for bound in parameters]
        powers = _FORMS[_kind(self.core)].powers
        factors = [scale ** float(power) for power in powers]
        if _kind(self.core) in ("beta", "dirichlet") and not any(x for _, x in self._parts):
            # Flatter than flat is U-shaped, which is no wider a belief.
            given = np.broadcast_arrays(*(numbers for numbers, _ in self._parts))
            mean = np.mean(given, axis=0) if given[1:] else given[0].mean(axis=-1, keepdims=True)
            factors = [maximum(factor, np.minimum(1 / mean, 1.0)) for factor in factors]
        return [x * k if power else x for x, k, power in zip(parameters, factors, powers)]

    def log_ratio(self, scale: Tensor) -> Tensor:
        node, old = self.rv.owner, self._parameters
        first = next(i for i in range(len(node.inputs)) if node.inputs[i : i + len(old)] == old)
        inputs = list(node.inputs)
        inputs[first : first + len(old)] = self._widened(old, scale, pt.maximum)
        after, before = (_logprob(node.op, (self.value,), *x) for x in (inputs, node.inputs))
        return (after - before).sum()

    def code(self, scale: float) -> str:
        form, texts = _FORMS[_kind(self.core)], []
        widened = self._widened([numbers for numbers, _ in self._parts], scale, np.maximum)
        for j, (numbers, (_, names)) in enumerate(zip(widened, self._parts)):
            if j == form.rate:
                texts.append(" / ".join([_written(1 / numbers), *names]))
            else:
                is_whole = self.core.owner.op.ndim_supp and _kind(self.core) != "zerosumnormal"
                texts.append(" * ".join([_written(numbers, is_whole), *names]).removeprefix("1 * "))
        return self.wrapper.format(form.code.format(*texts))


def _is_fixed(tensor: Tensor) -> bool:
    return not any(map(_is_drawn, ancestors([tensor])))


def _factors(tensor: Tensor) -> tuple[Array, list[str]]:
    """As numbers times variables."""
    if _is_fixed(tensor):
        known = getattr(tensor, "data", None)
        return np.asarray(
            compiled([], frozen([tensor]))()[0] if known is None else known, float
        ), []
    if not tensor.name and is_made_by(tensor, (ps.Mul, ps.Cast, DimShuffle)):
        numbers, names = zip(*map(_factors, tensor.owner.inputs))
        return np.prod(np.broadcast_arrays(*numbers), axis=0), [x for own in names for x in own]
    return np.ones(()), [tensor.name or "…"]


def _written(numbers: Array, is_whole: bool = False) -> str:
    """One number stands for all if they are alike, unless the law needs them all."""
    numbers = np.squeeze(numbers)
    if not numbers.ndim or (not is_whole and not np.ptp(numbers)):
        return np.format_float_positional(numbers.flat[0], 4, fractional=False, trim="-")
    texts = [_written(part, True) for part in numbers[:_MOST_WRITTEN]]
    return f"[{', '.join(texts)}{', …' * (len(numbers) > _MOST_WRITTEN)}]"


def _law_of(rv: Tensor, value: Tensor) -> _Law | None:
    op, inputs, core, wrapper = rv.owner.op, rv.owner.inputs, rv, "{}"
    if isinstance(op, _LKJCholeskyCovRV):
        # Its density holds a Jacobian, so a power of it would be improper.
        size, _, of_scales = op.dist_params(rv.owner)
        root = pm.math.expand_packed_triangular(int(_factors(size)[0].item()), value)
        inner = _law_of(of_scales, pt.sqrt(pt.sum(root**2, axis=1)))
        wrapper = "LKJCholeskyCov(sd_dist={})"
        return inner and replace(inner, wrapper=wrapper.format(inner.wrapper))
    if isinstance(op, TruncatedRV) and isinstance(op.base_rv_op, RandomVariable):
        core = op.base_rv_op.make_node(*inputs[:-2]).default_output()
        ends = [" * ".join(names) or _written(x) for x, names in map(_factors, inputs[-2:])]
        wrapper = f"Truncated({{}}, lower={ends[0]}, upper={ends[1]})"
    is_known = _kind(core) in _FORMS and _kind(core) != "uniform"
    return _Law(rv, value, core, wrapper) if is_known else None


@dataclass(frozen=True, eq=False)
class Width:
    """How one prior is made wider: by its law's parameters, or else by the power 1/c² of its
    density, which is the same thing for a normal law.
    """

    name: str
    term: Tensor
    """A free variable, or a Potential."""
    law: _Law | None = None

    @property
    def is_uniform(self) -> bool:
        return self.law is not None and self.law.anchor is not None

    def code(self, scale: float) -> str:
        return self.law.code(scale) if self.law else power_text(scale**-2)


def code_of(law: Tensor) -> str:
    known = _Law(law, law, law) if _kind(law) in _FORMS else _law_of(law, law)
    return known.code(1.0) if known else f"{type(law.owner.op).__name__.removesuffix('RV')}(…)"


def power_text(power: float) -> str:
    return f"its density to the power {power:.3g}"


def width_of(graph: SamplerGraph, term: Tensor) -> Width | Literal["flat", "unknown"]:
    """A flat prior has nothing to vary. A power is no width where the term holds its own scale."""
    return graph.built(("width", term), lambda: _width_of(graph, term))


def _width_of(graph: SamplerGraph, term: Tensor) -> Width | Literal["flat", "unknown"]:
    model = graph.model
    if term in model.potentials:
        free = set(ancestors([term], model.basic_RVs)).intersection(model.free_RVs)
        has_scale = len(free) > 1 and any(is_bounded(model, rv) for rv in free)
        return "unknown" if has_scale else Width(term.name, term)
    name = prior_names(graph)[graph.rvs.index(term)]
    is_top = graph.rvs.index(term) in graph.top_level
    if _kind(term) in _FLAT:
        return "flat"
    if _kind(term) != "uniform":
        law = _law_of(term, term)
        return Width(name, term, law) if law or is_top else "unknown"
    bounds = [np.unique(_factors(x)[0]) for x in term.owner.op.dist_params(term.owner)]
    if not is_top or max(map(len, bounds)) > 1:
        return "unknown"
    low, high = np.concatenate(bounds).tolist()
    # A probability ends at 1 and a correlation at both, whatever their priors.
    staying = [
        end
        for end, outward in ((low, -1e-3), (high, 1e-3))
        if end == 0 or (abs(end) == 1 and not graph.is_defined_at(term, end + outward))
    ]
    anchor = staying[0] if staying else (low + high) / 2
    return "flat" if staying[1:] else Width(name, term, _Law(term, term, term, anchor=anchor))


# The density under such changes.

Manner = Literal["scale", "power"] | tuple[Tensor, ...]
"""What is done to the priors; or another law for each."""
_RANGE_DRAWS = 400
"""From a new law. They show if over a hundredth of it lies outside the variable's range."""


class PriorModel(CaseModel):
    """Its "cases" are the changes. With Δ the log of new prior over old, a case's term is −Δ:

        log-density = the model's + Σ (1 − weight) · Δ

    So to leave out a case is to make its change, and all that serves deletion serves priors.
    """

    def __init__(
        self,
        model: CaseModel,
        manner: Manner,
        names: Sequence[str],
        changes: Sequence[tuple[int, float]],
    ) -> None:
        """`names` are the model's own, of variables and Potentials. A change is a place among
        those, and a scale or a power. One graph serves all the changes of those priors.
        """
        super().__init__(model.objective)
        self._model, self._manner, self._names = model, manner, tuple(names)
        self._changes, self.n_cases = list(changes), len(changes)
        self._amounts = np.zeros((len(changes), len(names)))
        """What each change does to each prior. Nothing is 0."""
        for row, (place, size) in zip(self._amounts, changes):
            row[place] = np.log(size) if manner == "scale" else size - 1
        kinds = [_kind(self.graph.model[name]) for name in names]
        self.is_smooth = isinstance(manner, str) and "uniform" not in kinds

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (
            self._model,
            cloudpickle.dumps(self._manner),
            self._names,
            self._changes,
        )

    @property
    def cost(self) -> float:
        return self._model.cost

    def compiled(self, probes: Array) -> CaseModel:
        other = copy.copy(self)
        other._model = self._model.compiled(probes)  # noqa: SLF001
        return other

    def _built(self, part: str, build: Any) -> Any:
        return self.graph.built((part, self._manner, self._names), build)

    def _log_ratio(self, place: int, amount: Tensor) -> Tensor:
        """On the variable's own scale, with no Jacobian."""
        graph, term = self.graph, self.graph.model[self._names[place]]
        width = width_of(graph, term) if self._manner == "scale" else None
        if isinstance(width, Width) and width.law:
            return width.law.log_ratio(pt.exp(amount))
        old = graph.log_prior_of(term).sum()
        if not isinstance(self._manner, str):
            (value,) = graph.model.replace_rvs_by_values([term])
            return pm.logp(self._manner[place], value).sum() - old
        return old * (pt.expm1(-2 * amount) if self._manner == "scale" else amount)

    @property
    def _ratios(self) -> Differentiable:
        def build() -> Differentiable:
            amounts = [pt.dscalar() for _ in self._names]
            # Not a plain product, since a change that isn't made may have an infinite term.
            ratios = [
                pt.switch(pt.neq(x, 0), self._log_ratio(j, x), 0.0) for j, x in enumerate(amounts)
            ]
            return self.graph.of_values(amounts, ratios)

        return self._built("ratios", build)

    def _stacks(self, points: Array, amounts: Array) -> list[Array]:
        return [*self.graph.as_stacks(points[:, None]), *amounts.T[..., None]]

    def log_likelihood(self, points: Array, cases: Array | None = None) -> Array:
        count = len(self.graph.rvs) + len(self._names)
        program = self._built("terms of ratios", lambda: self._ratios.program(count))
        places, sizes = np.array(self._changes).T
        terms = np.empty((len(points), self.n_cases))
        with running_model("the priors"):
            for size in np.unique(sizes):
                stacks = self._stacks(points, self._amounts[sizes == size].sum(axis=0)[None])
                ratios = in_pieces(program, places[sizes == size].astype(int).tolist(), stacks)
                terms[:, sizes == size] = -np.concatenate(ratios, axis=2)[:, 0]
        return terms if cases is None else terms[:, cases]

    def logp(self, points: Array, weights: Array) -> Array:
        is_made = weights < 1
        changes = self.log_likelihood(points)[:, is_made] @ (weights[is_made] - 1)
        return self._model.logp(points, np.ones(self._model.n_cases)) + changes

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]:
        def derive(inputs: list[Tensor], ratios: list[Tensor]) -> Any:
            total, values = pt.add(0.0, *ratios), inputs[: len(self.graph.rvs)]
            return inputs, [], [total, *gradient(total, continuous_among(values))]

        everyone = np.ones(self._model.n_cases)
        logp, gradients = self._model.logp_and_gradient(points, everyone, may_be_far)
        stacks = self._stacks(points, (1.0 - np.atleast_2d(weights)) @ self._amounts)
        n_continuous = sum(stack.dtype.kind == "f" for stack in stacks[: len(self.graph.rvs)])
        program = self._built("gradient of ratios", lambda: Derived(self._ratios, derive))
        with running_model("the priors"):
            total, *parts = in_pieces(program.for_far_points(), range(1 + n_continuous), stacks)
        return logp + total[:, 0, 0], gradients + np.concatenate(parts, axis=2)[:, 0]


def _unpickled(model: CaseModel, manner: bytes, *others: Any) -> PriorModel:
    return PriorModel(model, cloudpickle.loads(manner), *others)


def log_priors(model: CaseModel, places: Sequence[int], points: Array) -> Array:
    """Of those free variables, a column each. A prior to the power 0 is taken away."""
    names = [model.graph.rvs[j].name for j in places]
    changes = [(j, 0.0) for j in range(len(names))]
    return PriorModel(model, "power", names, changes).log_likelihood(points)


def prior_names(graph: SamplerGraph) -> list[str]:
    """Of the free variables. Bambi's prior for the intercept is on one of another name."""
    suffix = "_centered" * hasattr(graph.model, "pminfluence_slopes")
    return [
        plain if (plain := rv.name.removesuffix(suffix)) in graph.model else rv.name
        for rv in graph.rvs
    ]


def laws_for(graph: SamplerGraph, priors: Any) -> dict[int, Tensor]:
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(
            "priors takes a dict from a variable's name to a distribution, such as {'b': "
            "pm.Normal.dist(0, 2.5)}."
        )
    names, laws = prior_names(graph), {}
    for name, given in priors.items():
        if name not in names:
            raise unknown("free variable in priors", name, names)
        law, rv = _as_law(given), graph.rvs[place := names.index(name)]
        is_law = getattr(getattr(getattr(law, "owner", None), "op", None), "ndim_supp", None)
        if is_law is None or any(x.name and _is_drawn(x) for x in ancestors([law])):
            raise InputError(
                f"The prior for {quoted([name])} must be a distribution with fixed parameters, "
                "made by .dist(), such as pm.Normal.dist(0, 2.5). For any other change, sample "
                "again."
            )
        if law.ndim > rv.ndim or law.dtype[:3] != rv.dtype[:3]:
            raise InputError(
                f"The prior for {quoted([name])} doesn't fit that variable: it has more "
                "dimensions, or only one of the two is discrete. Give a distribution of its kind "
                "and shape."
            )
        laws[place] = law
    return laws


def _as_law(given: Any) -> Any:
    """Bambi's priors are a name with arguments."""
    is_bambi_prior = type(given).__module__.startswith("bambi.") and hasattr(given, "args")
    if is_bambi_prior and all(np.asarray(x).dtype.kind in "iuf" for x in given.args.values()):
        return (given.dist or getattr(pm, given.name)).dist(**given.args)
    return given


def _is_drawn(variable: Tensor) -> bool:
    return variable.owner is not None and hasattr(variable.owner.op, "ndim_supp")


def is_cut_short(graph: SamplerGraph, place: int, law: Tensor) -> bool:
    """Whether the law reaches beyond the range in which the variable was sampled."""
    rv = graph.rvs[place]
    if not is_bounded(graph.model, rv) or rv.owner.op.ndim_supp or law.ndim:
        return False
    with running_model("the priors"), np.errstate(all="ignore"):
        many = pm.distributions.shape_utils.change_dist_size(law, (_RANGE_DRAWS,))
        values = pm.draw(many, random_seed=0, mode="FAST_COMPILE").reshape(-1, *[1] * rv.ndim)
        free = graph.model.rvs_to_transforms[rv].forward(pt.as_tensor(values), *rv.owner.inputs)
        return bool(np.isnan(pm.draw(free, random_seed=0, mode="FAST_COMPILE")).mean() > 0.01)
