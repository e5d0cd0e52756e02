"""What the rest of the library knows of a family."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pytensor.tensor as pt

from pminfluence._core.types import Tensor
from pminfluence.distributions._joint import Generator
from pminfluence.distributions._law import Law
from pminfluence.families._shapes import Shape


@dataclass(frozen=True)
class Form:
    """A family apart from the values of its fixed shapes. Kernels are built once a form."""

    law: Law
    shapes: tuple[Shape, ...]
    free: tuple[bool, ...]

    def standardize(self, sigma: Tensor, shapes: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The law's own scale and shapes, from the family's."""
        if self.shapes and self.shapes[0].in_response_units:
            delta = shapes[0]
            return pt.sqrt(sigma**2 + delta**2), [delta / sigma]
        return sigma, list(shapes)

    @cached_property
    def estimated(self) -> tuple[Shape, ...]:
        return tuple(shape for shape, free in zip(self.shapes, self.free) if free)


@dataclass(frozen=True)
class Declaration:
    form: Form
    values: tuple[float | None, ...]
    """Each shape's fixed value, or None where it is estimated."""
    generator: Generator | None = None
    """Set for a joint family, whose errors are not independent."""
