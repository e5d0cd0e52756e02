"""A user's gradient through NumPy and through compiled code, in one process."""

import numpy as np
import pymc as pm
from common import heading, row, timed

from pminfluence._graphs import native
from pminfluence._models.graph import ModelGraph
from pminfluence._models.objective import ModelObjective


def counts(n: int) -> ModelObjective:
    rng = np.random.default_rng(1)
    x, groups = rng.normal(size=n), np.arange(n) % 25
    with pm.Model() as model:
        effects = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=25)
        mean = pm.math.exp(pm.Normal("a") + pm.Normal("b") * x + effects[groups])
        pm.Poisson("y", mean, observed=rng.poisson(np.exp(x / 2)))
    return ModelObjective(ModelGraph(model, None, "sampler"))


def main() -> None:
    heading("Rows", "Points a call", "NumPy (ms)", "Compiled (ms)", "Compiling (s)")
    usual = native._COMPILING, native._FEW_ENTRIES  # noqa: SLF001
    for n in (300, 300_000):
        for count in (1, 4, 32):
            times = []
            for cost in (np.inf, 0.0):
                vars(native).update(_COMPILING=cost, _FEW_ENTRIES=np.inf)
                objective = counts(n)
                points = np.tile(objective.graph.probe_point, (count, 1))
                first, _ = timed(lambda o=objective, p=points: o.first_order(p), 1)
                times += [first, timed(lambda o=objective, p=points: o.first_order(p), 9)[0]]
            row(f"{n:,}", count, 1e3 * times[1], 1e3 * times[3], times[2] - times[0])
    vars(native).update(_COMPILING=usual[0], _FEW_ENTRIES=usual[1])
