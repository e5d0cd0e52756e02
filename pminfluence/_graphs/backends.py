"""A graph on stacks, compiled by the back end of PyTensor's that `compile_kwargs` chooses."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Split

from pminfluence._core.errors import InputError, ModelError, UnsupportedError, running_model
from pminfluence._core.types import Array, Tensor
from pminfluence._core.wording import first_line
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.plan import Plan, Shapes

CompileKwargs = Mapping[str, Any] | None
"""Arguments of `pytensor.function`. None stands for NumPy calls, which need no compiling."""


def checked(compile_kwargs: Any) -> CompileKwargs:
    """Tried on a small graph, so that a wrong name or a missing package is told at once."""
    if compile_kwargs is None:
        return None
    example = "such as {'mode': 'NUMBA'}"
    if not isinstance(compile_kwargs, Mapping):
        raise InputError(f"compile_kwargs must be a dict, {example}, not {compile_kwargs!r}.")
    try:
        with BUILD_LOCK, running_model("compile_kwargs"):
            x = pt.dvector()
            pytensor.function([x], x + 1, **{"on_unused_input": "ignore", **compile_kwargs})
    except (ModelError, TypeError) as error:
        raise InputError(
            f"PyTensor can't compile with that compile_kwargs: "
            f"{first_line(error.__cause__ or error).rstrip('.')}. Give what pm.sample takes, "
            f"{example}, and install that back end."
        ) from error
    return dict(compile_kwargs)


class Compiled:
    """Called like the plan, which still serves where this gives no number: it can keep an infinite
    branch that a switch doesn't take out of a derivative.
    """

    def __init__(
        self,
        plan: Plan,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        n_stacked: int,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.plan, self.widths, self._n_stacked = plan, plan.widths, n_stacked
        self._used = [i for i, x in enumerate(inputs) if x in plan.shapes]
        batched = {
            x: pt.tensor(dtype=x.dtype, shape=(None, *plan.shapes[x]))
            for x in inputs[:n_stacked]
            if x in plan.shapes
        }
        arguments = [batched.get(inputs[i], inputs[i]) for i in self._used]
        with BUILD_LOCK, _on_the_back_end():
            results = vectorize_graph(_without_splits(outputs, plan.shapes), batched)
            options = {"on_unused_input": "ignore", **compile_kwargs}
            self._function = pytensor.function(arguments, results, **options)
        self._is_batched = [new.ndim > old.ndim for new, old in zip(results, outputs)]

    def __call__(self, *inputs: Any) -> list[Array]:
        stacks = [inputs[i] for i in self._used if i < self._n_stacked]
        plain = [inputs[i] for i in self._used if i >= self._n_stacked]
        shape = np.broadcast_shapes(*(x.shape[:2] for x in stacks))
        count = shape[0] * shape[1]
        flat = [
            np.broadcast_to(x, shape + x.shape[2:]).reshape(count, *x.shape[2:]) for x in stacks
        ]
        # A compiled function keeps its storage, so threads take turns. And Numba would compile
        # again for an array that is strided or read-only.
        with BUILD_LOCK, _on_the_back_end():
            batches = [
                self._function(*(np.array(x[run], order="C") for x in flat), *map(np.array, plain))
                for run in _powers_of_two(count)
            ]
        results = [
            np.concatenate(parts).reshape(shape + parts[0].shape[1:])
            if is_batched
            else np.asarray(parts[0])[None, None]
            for parts, is_batched in zip(zip(*batches), self._is_batched)
        ]
        return results if all(np.isfinite(x.sum()) for x in results) else self.plan(*inputs)


def _without_splits(outputs: Sequence[Tensor], shapes: Shapes) -> list[Tensor]:
    """With slices in their place, since JAX can't run a Split that PyTensor has vectorised."""
    new: dict[Tensor, Tensor] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        if not isinstance(node.op, Split):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs, False).outputs))
            continue
        sizes = np.array([shapes[x] for x in node.outputs])
        axis = int((sizes != shapes[node.inputs[0]]).any(axis=0).argmax())
        ends = np.cumsum([0, *sizes[:, axis]]).tolist()
        for x, start, end in zip(node.outputs, ends, ends[1:]):
            piece = inputs[0][(*[slice(None)] * axis, slice(start, end))]
            new[x] = pt.specify_shape(piece, shapes[x])
    return [new.get(x, x) for x in outputs]


@contextmanager
def _on_the_back_end() -> Iterator[None]:
    try:
        with running_model("the compiled graph"):
            yield
    except ModelError as error:
        raise UnsupportedError(
            "The back end that compile_kwargs names can't run this model: "
            f"{first_line(error.__cause__ or error).rstrip('.')}. Name another, or leave it out."
        ) from error


def _powers_of_two(count: int) -> Iterator[slice]:
    """Runs of few lengths, because JAX compiles again for each."""
    start = 0
    while start < count:
        end = start + 2 ** ((count - start).bit_length() - 1)
        yield slice(start, end)
        start = end
