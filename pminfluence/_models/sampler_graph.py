"""The density that a sampler sees, term by term, with its one gradient function."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pminfluence._core.errors import UnsupportedError, running_model
from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.calculus import gradient
from pminfluence._graphs.derived import Derived, Differentiable
from pminfluence._graphs.row_subsets import at_rows
from pminfluence._models.derivatives import ModelDerivatives
from pminfluence._models.effects import find_effects
from pminfluence._models.parameters import frozen, without_draws


class SamplerGraph(ModelDerivatives):
    """Its terms are the cases'; the rest of the likelihood, as one number; and each free
    variable's prior with its Jacobian, element by element.
    """

    @cached_property
    def effects(self) -> tuple[str, ...]:
        return find_effects(self.model)

    @property
    def _density(self) -> Differentiable:
        return self.built("density", lambda: self._with_rest("none").beside(self._priors(True)))

    def density_terms(self, points: Array, y: Array) -> list[Array]:
        """Each of the terms, flat."""
        program = self.built("terms of density", lambda: self._density.program(len(self._values)))
        found = self._run(program, range(2 + len(self.rvs)), self.as_stacks(points[:, None]), y)
        return [result[:, 0] for result in found]

    def _with_gradient(self, inputs: list[Tensor], outputs: list[Tensor]) -> Any:
        (*values, y), (terms, *others) = inputs, outputs
        # Not a plain product, since a case without weight may have an infinite term.
        weighted = pt.switch(self._weights > 0, terms, 0.0) * self._weights
        total = pt.add(weighted.sum(), *(other.sum() for other in others))
        first_derivatives = gradient(total, continuous_among(values))
        return [*values, self._weights], [y], [total, *outputs, *first_derivatives]

    @property
    def _gradient_program(self) -> Derived | None:
        return self._if_possible("sampler", lambda: self._density, self._with_gradient)

    @property
    def has_gradient(self) -> bool:
        return bool(self.is_continuous.any()) and self._gradient_program is not None

    def density_gradient(
        self, points: Array, y: Array, weights: Array, by_term: bool, may_be_far: bool
    ) -> tuple[list[Array], Array]:
        """The total, or else each of the terms; and the gradient in the continuous coordinates.

        `weights` have a first axis, of the points or of 1.
        """
        if (program := self._gradient_program) is None:
            raise UnsupportedError("The log-density's gradient is needed, and this model has none.")
        first = 3 + len(self.rvs)
        values = range(1, first) if by_term else range(1)
        first_derivatives = range(first, first + len(continuous_among(self._values)))
        stacks = [*self.as_stacks(points[:, None]), weights[:, None]]
        program = program.for_far_points() if may_be_far else program
        found = [
            result[:, 0] for result in self._run(program, [*values, *first_derivatives], stacks, y)
        ]
        return found[: len(values)], np.concatenate(found[len(values) :], axis=1)

    def prior_gradient(self, points: Array) -> tuple[list[Array], Array]:
        """Each variable's priors, and their gradient. It takes no pass over the data."""

        def derive(values: list[Tensor], priors: list[Tensor]) -> Any:
            total = pt.add(0.0, *(prior.sum() for prior in priors))
            return values, [], [total, *priors, *gradient(total, continuous_among(values))]

        program = self._if_possible("prior's gradient", lambda: self._priors(True), derive)
        assert program
        wanted = range(1, 1 + len(self.rvs) + len(continuous_among(self._values)))
        stacks = self.as_stacks(points[:, None])
        found = [result[:, 0] for result in self._run(program.for_far_points(), wanted, stacks)]
        return found[: len(self.rvs)], np.concatenate(found[len(self.rvs) :], axis=1)

    def terms_of_rows(self, points: Array, y: Array, rows: Array) -> Array:
        """Those cases' terms, at a cost that doesn't grow with the other cases if that can be."""

        def build() -> tuple[list[Tensor], list[Tensor]]:
            chosen = pt.tensor(dtype="int64", shape=rows.shape)
            terms = self._likelihood.given[1][0]
            return [self._y, chosen], [at_rows(terms if terms.ndim == 1 else terms.ravel(), chosen)]

        return self.on_stack(("rows", len(rows)), build, [0], points, y, rows)[0]

    @cached_property
    def top_level(self) -> list[int]:
        """The places of the variables that are no effects, and whose laws are fixed."""

        def is_top(rv: Tensor) -> bool:
            is_centred = getattr(self.model.rvs_to_transforms.get(rv), "name", "") == "centred"
            is_fixed = set(self.model.free_RVs).isdisjoint(ancestors(rv.owner.inputs))
            return rv.name not in self.effects and (is_centred or is_fixed)

        return [j for j, rv in enumerate(self.rvs) if is_top(rv)]

    def prior_ratios(self, changes: Mapping[int, float | Tensor]) -> Differentiable:
        """For each variable given by its place: the log of its prior to that power, or of that
        other law, over its prior. It is on the variable's own scale, with no Jacobian.
        """
        laws = {j: law for j, law in changes.items() if not isinstance(law, float)}
        priors = self._priors(False)
        if laws:
            with running_model("the priors"):
                values = self._in_values([self.rvs[j] for j in laws])
                logps = [without_draws(pm.logp(*pair)) for pair in zip(laws.values(), values)]
                priors = priors.beside(Differentiable(self._values, frozen(logps)))

        def ratios(inputs: list[Tensor], terms: list[Tensor]) -> Any:
            news = dict(zip(laws, terms[len(self.rvs) :]))
            return inputs, [
                news[j].sum() - terms[j].sum() if j in laws else (change - 1) * terms[j].sum()
                for j, change in changes.items()
            ]

        return priors.mapped(ratios)


def continuous_among(values: list[Tensor]) -> list[Tensor]:
    return [value for value in values if value.dtype.startswith("float")]
