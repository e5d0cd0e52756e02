"""A model of binomial counts, whose cases are single trials."""

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import linalg

from pminfluence._core.arrays import Array
from pminfluence._graphs.compiling import compiled
from pminfluence._models.case_model import CaseModel
from pminfluence._models.likelihood import feeds_another
from pminfluence._models.parameters import frozen

OUTCOMES = "success", "failure"
_MOST_PARAMETERS = 500
"""For the search for rows that alone inform one, which takes a pass and a row of scores each."""


def trials_in(model: CaseModel) -> Array | None:
    """Each case's, or 0 where its law is no plain binomial. None if no case has any."""
    graph = model.graph
    shapes = [np.shape(graph.responses.get(member, 0)) for member in graph.members]
    if shapes != graph.member_shapes or model.n_cases != graph.observed.size:
        return None
    parts = []
    for rv, y in graph.responses.items():
        count = np.zeros((), int)
        if getattr(rv.owner.op, "name", "") == "binomial" and not feeds_another(graph.model, rv):
            n = rv.owner.op.dist_params(rv.owner)[0]
            if set(graph.model.basic_RVs).isdisjoint(ancestors([n])):
                (count,) = compiled([], frozen([n]))()
        parts.append(np.broadcast_to(count, y.shape).ravel())
    return trials.astype(int) if (trials := np.concatenate([[], *parts])).any() else None


class TrialModel(CaseModel):
    """A case is one success of a row, or one failure, and its term is log p or log(1 − p). To leave
    out m of them is to give it the weight 1 − m.

    Those terms are the row's own at a response of all successes, or of none, over its trials.
    """

    def __init__(self, model: CaseModel, trials: Array) -> None:
        super().__init__(model.objective)
        self._model, self._trials, y = model, trials, model.objective.y.ravel()
        self._counts = np.where(trials > 0, [y, trials - y], 0).astype(int)
        self.rows, self.outcomes = np.nonzero(self._counts.T)
        self.copies = self._counts[self.outcomes, self.rows]
        self.n_cases, self.has_counts = len(self.rows), trials.max() > 1
        self._extremes = [
            np.where(trials > 0, end, y).astype(y.dtype).reshape(model.objective.y.shape)
            for end in (trials, 0)
        ]

    @property
    def cost(self) -> float:
        return 2 * self._model.cost

    @property
    def suits_chains(self) -> bool:
        return self._model.suits_chains

    def compiled(self, probes: Array) -> CaseModel:
        return self

    def log_likelihood(self, points: Array, cases: Array | None = None) -> Array:
        rows, outcomes = (x if cases is None else x[cases] for x in (self.rows, self.outcomes))
        successes, failures = (
            self.graph.stacked_terms(points, y)[:, rows]
            if cases is None
            else self.graph.terms_of_rows(points, y, rows)
            for y in self._extremes
        )
        return np.where(outcomes, failures, successes) / self._trials[rows]

    def logp(self, points: Array, weights: Array) -> Array:
        gone = np.flatnonzero(weights != 1)
        changes = self.log_likelihood(points)[:, gone] @ (weights[gone] - 1)
        return self._model.logp(points, np.ones(self._model.n_cases)) + changes

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]:
        """The mean of two densities, each with twice the one outcome, has the priors once."""
        weights = np.atleast_2d(weights)
        left = np.repeat(1.0 * self._counts[..., None], len(weights), axis=2)
        left[self.outcomes, self.rows] += weights.T - 1
        shares = np.where(self._trials > 0, 2 * left.mT / np.maximum(self._trials, 1), 1.0)
        ((first,), slopes), ((second,), others) = (
            self.graph.density_gradient(points, y, self._model.all_weights(own), False, may_be_far)
            for y, own in zip(self._extremes, shares)
        )
        return (first + second)[:, 0] / 2, (slopes + others) / 2

    def sole_informers(self, points: Array, is_shared: Array) -> dict[int, int]:
        """The rows without which the likelihood is flat along some of those coordinates, each with
        the one that it leaves most free. Such a row's leverage among the rows' scores is 1.
        """
        graph, chosen = self.graph, np.flatnonzero(is_shared)
        if not (0 < len(chosen) <= _MOST_PARAMETERS and self.is_continuous.all()):
            return {}
        directions = np.zeros((len(chosen), points.shape[1]))
        directions[np.arange(len(chosen)), chosen] = points[:, chosen].std(axis=0)
        given = points[len(points) // 2], self.objective.y, np.ones(graph.case_shape), directions
        if (scores := graph.along("case_weight", *given)) is None:
            return {}
        scores = np.nan_to_num(scores.reshape(len(chosen), -1).T, posinf=0.0, neginf=0.0)
        scores /= np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300
        inverse = linalg.pinv(scores, rtol=1e-9)
        is_alone = (np.sum(scores * inverse.T, axis=1) > 1 - 1e-7) & (self._trials > 1)
        return {
            i: chosen[np.abs(inverse[:, i]).argmax()] for i in np.flatnonzero(is_alone).tolist()
        }
