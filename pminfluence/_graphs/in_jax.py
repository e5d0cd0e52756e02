"""SmoothOp under JAX, which calls back into NumPy for the values and their derivatives.

It is imported only when a graph is rewritten for JAX.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pminfluence._core.arrays import Array
from pminfluence._graphs.calculus import BUILD_LOCK, gradient, scalars
from pminfluence._graphs.program import Program
from pminfluence._graphs.smooth import SmoothOp


@cache
def _program(op: SmoothOp, n_inputs: int, moving: tuple[int, ...]) -> Program:
    """The outputs, and then each one's derivatives in the inputs that move."""
    with BUILD_LOCK:
        inputs = scalars(n_inputs)
        outputs = op.make_node(*inputs).outputs
        slopes = [gradient(output, [inputs[i] for i in moving]) for output in outputs if moving]
        return Program(inputs, [*outputs, *(x for slope in slopes for x in slope)], inputs[:1])


def _run(program: Program, *inputs: Any) -> Array:
    arrays = [np.asarray(x, float) for x in inputs]
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    return np.array(
        [np.broadcast_to(result, shape) for result in program(*arrays)], inputs[0].dtype
    )


@jax_funcify.register(SmoothOp)
def _call_back(op: SmoothOp, **_: Any) -> Callable[..., Any]:
    count = len(op.partials)

    def evaluate(inputs: Any, moving: tuple[int, ...] = ()) -> Any:
        shape = count * (1 + len(moving)), *jnp.broadcast_shapes(*map(jnp.shape, inputs))
        return jax.pure_callback(
            partial(_run, _program(op, len(inputs), moving)),
            jax.ShapeDtypeStruct(shape, inputs[0].dtype),
            *inputs,
            vmap_method="sequential",
        )

    def with_tangents(inputs: Any, tangents: Any) -> tuple[Any, Any]:
        zero = jax.custom_derivatives.SymbolicZero
        moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, zero))
        stack = evaluate(inputs, moving)
        slopes = stack[count:].reshape(count, len(moving), *stack.shape[1:])
        return stack[:count], sum(slopes[:, j] * tangents[i] for j, i in enumerate(moving))

    smooth = jax.custom_jvp(lambda *inputs: evaluate(inputs))
    smooth.defjvp(with_tangents, symbolic_zeros=True)

    def call(*inputs: Any) -> Any:
        stack = smooth(*(jnp.asarray(x, float) for x in inputs))
        return stack[0] if count == 1 else tuple(stack)

    return call
