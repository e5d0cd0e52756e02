"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
Tensor: TypeAlias = Any
"""A PyTensor variable, or a number that PyTensor converts to one."""
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
