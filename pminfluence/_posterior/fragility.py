"""The fewest units without which a posterior mean changes sign, or its interval its side of 0."""

import numpy as np

from pminfluence._core.budget import Budget
from pminfluence._core.errors import InputError
from pminfluence._core.notes.note import warned
from pminfluence._core.runner import Runner
from pminfluence._core.wording import quoted
from pminfluence._posterior.draws import deletion_draws
from pminfluence._posterior.quantities import quantities_of
from pminfluence._posterior.reading import Posterior
from pminfluence._posterior.removal import Remover
from pminfluence._posterior.settling import settler_for
from pminfluence._results.fewest import Overturning
from pminfluence._results.units import Units


def posterior_fragility(
    posterior: Posterior,
    units: Units,
    param: str,
    change: str,
    level: float,
    max_share: float,
    rng: np.random.Generator,
) -> Overturning:
    judged = quantities_of(posterior, [param])
    if len(judged.names) > 1:
        raise InputError(
            f"{quoted([param])} has several elements. Name one of {quoted(judged.names)}."
        )
    if not judged.spreads[0]:
        raise InputError(f"{quoted([param])} is fixed. Name a parameter that the draws vary in.")
    warned([*posterior.caveats, *judged.caveats()])
    budget = Budget()
    draws = deletion_draws(posterior, units, judged.values, judged.names, budget)
    remover = Remover.of(
        judged, draws, settler_for(judged, draws, rng, Runner(None, False), budget)
    )

    before = remover.whole.interval(level)
    sign = float(np.sign(before.estimate) or 1.0)
    if change == "sign":
        goals = [remover.goal(sign, None)]
    elif before.side:
        goals = [remover.goal(before.side, level / 2)]
    else:
        goals = [remover.goal(-sign, 1 - level / 2), remover.goal(sign, 1 - level / 2)]
    n_counted = int(units.counted.sum())
    found = remover.fewest(goals, min(int(max_share * n_counted + 1e-9), n_counted - 2))
    warned(found.caveats)
    return Overturning(found.positions, found.achieved, before, found.sample.interval(level))
