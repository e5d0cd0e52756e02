"""Where each unit's removal takes the estimates: by a refit if there is one, or else by a step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pminfluence._influence.drivers import Drivers, move_sizes
from pminfluence._influence.removal import Removal
from pminfluence._influence.screen import Screen
from pminfluence._types import Array


@dataclass(frozen=True, eq=False)
class SingleMoves:
    """In standard errors. No refit is made here."""

    removal: Removal
    screen: Screen
    needed: Array
    drivers: Drivers

    @cached_property
    def sizes(self) -> Array:
        """Each unit's largest move, which is infinite where there is no estimate without it."""
        sizes = self.screen.largest_steps() / self.screen.spare
        refitted = np.fromiter(self.removal.known, int)
        for units, moves in (
            (refitted, self.removal.moves(self.removal.at_hand(refitted))),
            (self.drivers.positions, self.drivers.moves),
        ):
            sizes[units] = move_sizes(moves)
        return sizes

    def of(self, units: Array) -> tuple[Array, Array]:
        """Units × parameters, with NaN where there is no estimate; and the marks of the refits."""
        points = self.removal.at_hand(units)
        is_refit = np.isfinite(points).all(axis=1) | np.isin(units, list(self.removal.known))
        moves = self.removal.moves(points)
        if not is_refit.all():
            moves[~is_refit] = self.screen.steps(units[~is_refit])
        moves[self.needed[units]] = np.nan
        return moves, is_refit | self.needed[units]
