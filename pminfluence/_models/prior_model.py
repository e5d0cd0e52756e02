"""A model under other priors. Each change of a prior is one more term with a weight."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError, running_model
from pminfluence._core.types import Array, Tensor
from pminfluence._core.wording import quoted
from pminfluence._graphs.calculus import gradient
from pminfluence._graphs.derived import Derived, Differentiable
from pminfluence._graphs.stacked import in_pieces
from pminfluence._models import parts
from pminfluence._models.case_model import CaseModel
from pminfluence._models.sampler_graph import SamplerGraph, continuous_among

Changes = Mapping[int, float | Tensor]
"""By a free variable's place: the power of its prior, or another law for it."""
_RANGE_DRAWS = 400
"""From a new law. They show if over a hundredth of it lies outside the variable's range."""


class PriorModel(CaseModel):
    """Its "cases" are the changes. With Δ the log of new prior over old, a case's term is −Δ:

        log-density = the model's + Σ (1 − weight) · Δ

    So to leave out a case is to make its change, and all that serves deletion serves priors.
    """

    def __init__(self, model: CaseModel, changes: Changes) -> None:
        super().__init__(model.objective)
        self._model, self._changes, self.n_cases = model, dict(changes), len(changes)
        self.is_smooth = all(isinstance(change, float) for change in changes.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._model, cloudpickle.dumps(self._changes))

    @property
    def cost(self) -> float:
        return self._model.cost

    @property
    def suits_chains(self) -> bool:
        """Also where the cases are jointly distributed, for none of them leaves a gap."""
        return bool(self.is_continuous.all()) and self.graph.has_gradient

    @cached_property
    def _ratios(self) -> Differentiable:
        return self.graph.prior_ratios(self._changes)

    @cached_property
    def _gradient_program(self) -> Derived:
        def derive(values: list[Tensor], ratios: list[Tensor]) -> Any:
            shares = pt.tensor(dtype="float64", shape=(len(ratios),))
            # Not a plain product, since a change that isn't made may have an infinite term.
            total = pt.add(0.0, *(pt.switch(s > 0, r, 0.0) * s for s, r in zip(shares, ratios)))
            return [*values, shares], [], [total, *gradient(total, continuous_among(values))]

        return Derived(self._ratios, derive)

    @cached_property
    def _program(self) -> Any:
        return self._ratios.program(len(self.graph.rvs))

    def log_likelihood(self, points: Array, cases: Array | None = None) -> Array:
        with running_model("the priors"):
            stacks = self.graph.as_stacks(points[:, None])
            found = in_pieces(self._program, range(self.n_cases), stacks)
        terms = -np.hstack([np.broadcast_to(part[:, 0], (len(points), 1)) for part in found])
        return terms if cases is None else terms[:, cases]

    def logp(self, points: Array, weights: Array) -> Array:
        is_made = weights < 1
        changes = self.log_likelihood(points)[:, is_made] @ (weights[is_made] - 1)
        return self._model.logp(points, np.ones(self._model.n_cases)) + changes

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]:
        everyone = np.ones(self._model.n_cases)
        logp, gradients = self._model.logp_and_gradient(points, everyone, may_be_far)
        stacks = [*self.graph.as_stacks(points[:, None]), 1.0 - np.atleast_2d(weights)[:, None]]
        n_continuous = sum(stack.dtype.kind == "f" for stack in stacks[:-1])
        with running_model("the priors"):
            program = self._gradient_program.for_far_points()
            total, *parts = in_pieces(program, range(1 + n_continuous), stacks)
        return logp + total[:, 0, 0], gradients + np.concatenate(parts, axis=2)[:, 0]


def _unpickled(model: CaseModel, changes: bytes) -> PriorModel:
    return PriorModel(model, cloudpickle.loads(changes))


def prior_names(graph: SamplerGraph) -> list[str]:
    """Of the free variables. Bambi's prior for the intercept is on one of another name."""
    return [
        plain if (plain := rv.name.removesuffix("_centered")) in graph.model else rv.name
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
    if not parts.is_bounded(graph.model, rv) or rv.owner.op.ndim_supp or law.ndim:
        return False
    with running_model("the priors"), np.errstate(all="ignore"):
        many = pm.distributions.shape_utils.change_dist_size(law, (_RANGE_DRAWS,))
        values = pm.draw(many, random_seed=0, mode="FAST_COMPILE").reshape(-1, *[1] * rv.ndim)
        free = graph.model.rvs_to_transforms[rv].forward(pt.as_tensor(values), *rv.owner.inputs)
        return bool(np.isnan(pm.draw(free, random_seed=0, mode="FAST_COMPILE")).mean() > 0.01)
