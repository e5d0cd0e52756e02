"""Drawing a user's response anew, given the model's parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import find_rng_nodes, reseed_rngs

from pminfluence._errors import InputError
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._types import Array, Tensor
from pminfluence._wording import first_line, quoted


class Predictive:
    def __init__(self, model: Any, response: Tensor, values: Sequence[Tensor]) -> None:
        self.model, self.response, self.values = model, response, values

    @cached_property
    def _sampler(self) -> tuple[Any, list[Any]]:
        node = self.response.owner
        latent = [x for x in node.inputs if hasattr(x, "ndim")]
        replaced = dict(zip(latent, self.model.replace_rvs_by_values(latent)))
        again = node.op.make_node(*(replaced.get(x, x) for x in node.inputs))
        draw = again.outputs[self.response.index]
        function = pm.compile(self.values, draw, mode="FAST_COMPILE", on_unused_input="ignore")
        return function, find_rng_nodes([draw])

    def draw(self, values: Sequence[Array], rng: np.random.Generator) -> Array:
        fault = f"The model can't draw new values of {quoted([self.response.name])}"
        cannot = InputError(
            f"{fault}. Give its distribution a random= or dist= function, or use a rule-of-thumb "
            "cutoff."
        )
        if self.response not in self.model.observed_RVs:
            raise cannot
        with BUILD_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            function, generators = self._sampler
            reseed_rngs(generators, int(rng.integers(2**63)))
            try:
                return function(*values)
            except NotImplementedError:
                raise cannot from None
            except Exception as error:
                # Drawing runs the user's code or PyMC's, so it can raise anything.
                raise InputError(
                    f"{fault}: {first_line(error).rstrip('.')}. Check that PyMC's own predictive "
                    "sampling works on it, or use a rule-of-thumb cutoff."
                ) from error
