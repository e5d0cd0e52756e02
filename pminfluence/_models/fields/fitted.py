"""A model whose cases are one draw, at its mode."""

import numpy as np

from pminfluence._errors import FitError
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fitted import Fitted
from pminfluence._fitting.search import estimate_of
from pminfluence._latent.search import climb
from pminfluence._models.fields.objective import FieldObjective
from pminfluence._models.fitted import FittedModel
from pminfluence._models.objective import ModelObjective
from pminfluence._models.search import find_mode, held_caveats
from pminfluence._notes.note import warn
from pminfluence._types import Array


class FittedField(FittedModel):
    _own: FieldObjective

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
        self._own = objective.with_axes(estimate.information, estimate.held)
        for caveat in (held := held_caveats(estimate)):
            warn(caveat)
        self.caveats = [*self.caveats, *(note for note in held if note not in self.caveats)]
        return Estimate(self._own, estimate.point, estimate.information, estimate.held), iterations

    def with_responses(self, y: Array) -> Fitted:
        """A fit of the same model, whose graph is not built again."""
        return self._refitted(self._own.changed(y=y))

    def draw(self, rng: np.random.Generator) -> Array:
        return self._own.simulate(self.estimate.point, rng).response.values

    def description(self) -> list[str]:
        law = f"The cases are one {self._own.kind} draw, and each is judged given all the others"
        return [*super().description(), law]
