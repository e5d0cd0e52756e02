"""PyMC distributions with accurate tails, for your own models.

Each has ``logp``, ``logcdf`` and draws, is twice differentiable in every parameter, and works under
``pm.Censored`` and NUTS.
"""

from pminfluence.distributions._pymc import (
    ContaminatedNormal,
    PowerExponential,
    SkewNormal,
    SkewT,
    Slash,
)

__all__ = ["ContaminatedNormal", "PowerExponential", "SkewNormal", "SkewT", "Slash"]
