"""Our Ops' rewrites, which join PyTensor's database only once a graph has such an Op."""

from typing import Any

from pytensor.compile.mode import optdb
from pytensor.graph.rewriting.basic import in2out

from pminfluence._graphs.calculus import BUILD_LOCK


def register_once(name: str, rewriter: Any, tag: str, position: float) -> None:
    """An Op has no other way to bring its rewrites, and the user's sampler picks the mode."""
    if name not in optdb:
        with BUILD_LOCK:
            if name not in optdb:
                optdb.register(name, in2out(rewriter), tag, position=position)
