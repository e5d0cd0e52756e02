"""Drawing a user's response anew, given the model's parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV
from pymc.logprob.abstract import _logcdf
from pymc.pytensorf import find_rng_nodes, reseed_rngs

from pminfluence._core.errors import A_RULE_OF_THUMB, UnsupportedError, running_model
from pminfluence._core.types import Array, Tensor
from pminfluence._core.wording import first_line, quoted
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.compiling import compiled
from pminfluence._models.parameters import frozen, without_draws

_REACH = 1e6
"""How many times their own spread a draw may lie from the data."""


class Predictive:
    def __init__(
        self, model: Any, response: Tensor, values: Sequence[Tensor], observed: Array
    ) -> None:
        self.model, self.response, self.values, self.observed = model, response, values, observed
        self._inverts = False

    def _given_values(self) -> Tensor:
        node = self.response.owner
        latent = [x for x in node.inputs if hasattr(x, "ndim")]
        replaced = dict(zip(latent, self.model.replace_rvs_by_values(latent)))
        again = node.op.make_node(*(replaced.get(x, x) for x in node.inputs))
        return again.outputs[self.response.index]

    @cached_property
    def _sampler(self) -> tuple[Any, list[Any]]:
        draw = self._given_values()
        with running_model(quoted([self.response.name])):
            function = pm.compile(self.values, draw, mode="FAST_COMPILE", on_unused_input="ignore")
        return function, find_rng_nodes([draw])

    @cached_property
    def _log_cdf(self) -> Any:
        graph = self.log_cdf_graph
        return graph and compiled([*self.values, *graph[0]], frozen(graph[1]))

    @cached_property
    def log_cdf_graph(self) -> tuple[list[Tensor], list[Tensor]] | None:
        """The response; and its log-cdf, with the limits at which the draws are then censored."""
        rv, y = (
            self._given_values(),
            pt.tensor(dtype=self.observed.dtype, shape=self.observed.shape),
        )
        limits = [pt.as_tensor(-np.inf), pt.as_tensor(np.inf)]
        if isinstance(rv.owner.op, CensoredRV):
            rv, *limits = rv.owner.inputs
        try:
            # pm.logcdf hands a CustomDist's function a keyword that it seldom takes.
            is_custom = isinstance(rv.owner.op, CustomDistRV)
            log_cdf = (
                _logcdf(rv.owner.op, y, *rv.owner.inputs)
                if is_custom
                else pm.logcdf(rv, y, warn_rvs=False)
            )
        except (NotImplementedError, RuntimeError, TypeError):
            return None
        if log_cdf.ndim != y.ndim:
            return None
        return [y], [without_draws(log_cdf) if find_rng_nodes([log_cdf]) else log_cdf, *limits]

    def draw(self, values: Sequence[Array], rng: np.random.Generator) -> Array:
        seed, is_observed = int(rng.integers(2**63)), self.response in self.model.observed_RVs
        if not self._inverts:
            try:
                return self._sample(values, seed)
            except UnsupportedError:
                with BUILD_LOCK:
                    if not is_observed or self._log_cdf is None:
                        raise
                self._inverts = True
        return self._invert(values, np.random.default_rng(seed))

    def _sample(self, values: Sequence[Array], seed: int) -> Array:
        fault = f"The model can't draw new values of {quoted([self.response.name])}"
        cannot = UnsupportedError(
            f"{fault}. Give its distribution a random=, dist= or logcdf= function, or use "
            f"{A_RULE_OF_THUMB}."
        )
        if self.response not in self.model.observed_RVs:
            raise cannot
        with BUILD_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            function, generators = self._sampler
            reseed_rngs(generators, seed)
            try:
                return function(*values)
            except NotImplementedError:
                raise cannot from None
            except MemoryError:
                raise
            except Exception as error:
                # Drawing runs the user's code or PyMC's, so it can raise anything.
                raise UnsupportedError(
                    f"{fault}: {first_line(error).rstrip('.')}. Check that PyMC's own predictive "
                    f"sampling works on it, or use {A_RULE_OF_THUMB}."
                ) from error

    def _invert(self, values: Sequence[Array], rng: np.random.Generator) -> Array:
        """The least response at which the cdf reaches a uniform draw, by halving."""
        observed, is_whole = self.observed, self.observed.dtype.kind != "f"
        target = np.log(rng.random(observed.shape))
        reach = _REACH * (float(np.ptp(observed.astype(float))) or 1.0)
        ends = np.array([observed.min() - reach, observed.max() + reach])
        if is_whole:
            ends = np.clip(ends, np.iinfo(observed.dtype).min, np.iinfo(observed.dtype).max)
        low, high = (
            np.full(observed.shape, end) for end in (ends.astype(int) if is_whole else _ranks(ends))
        )

        def response(ranks: Array) -> Array:
            return (ranks if is_whole else _ranks(ranks).view(float)).astype(observed.dtype)

        while True:
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            y = response(middle)
            with np.errstate(all="ignore"), running_model(quoted([self.response.name])):
                log_cdf, lower, upper = self._log_cdf(*values, y)
            # A cdf may be undefined outside its support, in which the data lie.
            below = np.where(np.isnan(log_cdf), y < observed, log_cdf < target)
            if (middle == low).all():
                return np.clip(response(np.where(below, high, low)), lower, upper)
            low, high = np.where(below, middle, low), np.where(below, high, middle)


def _ranks(numbers: Array) -> Array:
    """Floats as integers in the same order, so that 64 halvings reach any; and back again."""
    bits = numbers.view(np.int64)
    return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
