"""A costly kernel at very many residuals, from polynomials through a few of them.

All the nodes of all the rows ask for one smooth function of the residual. Where a polynomial's last
coefficient shows that it misses, the kernel itself is run.
"""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from pminfluence._core.types import Array
from pminfluence._graphs.program import Program

WORTH = 150
"""The cost of a kernel from which this pays."""
_FEWEST = 600
"""Residuals for each set of the other arguments."""
_DEGREE = 9
"""With `_PANELS`, what meets the tolerance for the costly laws."""
_PANELS = 4
"""For each unit of asinh(z), so that they are narrow where the density curves most."""
_STRETCH = 4.0
"""There are so many panels in a unit of asinh(stretch · z)."""
_TOLERANCE = 1e-8
"""That of the integrals which the values go into."""
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


def interpolated(program: Program, excess: Array, log_scale: Array, *others: Any) -> Any:
    """`excess` is B × Q × n. The other arguments don't vary with the node."""
    count, n_nodes, n_rows = excess.shape
    if n_nodes * n_rows < _FEWEST:
        return program(excess, log_scale, *others)
    arguments = np.array(
        [np.broadcast_to(values, (count, 1, n_rows)).ravel() for values in (log_scale, *others)]
    )
    sets, of_row = _distinct(arguments)
    arcs = _PANELS * np.arcsinh(_STRETCH * excess * np.exp(-log_scale))
    if excess.size < _FEWEST * sets.shape[1] or not np.isfinite(arcs).all():
        return program(excess, log_scale, *others)
    panels = np.floor(arcs).astype(int)
    within, first, span = 2 * (arcs - panels) - 1, panels.min(), np.ptp(panels) + 1
    keys = of_row.reshape(count, 1, n_rows) * span + (panels - first)
    is_used = np.bincount(keys.ravel()) > 0
    places, (point_of_panel, panel) = (
        (np.cumsum(is_used) - 1)[keys],
        np.divmod(np.flatnonzero(is_used), span),
    )

    z = np.sinh((first + panel + (_NODES[:, None] + 1) / 2) / _PANELS) / _STRETCH
    values = np.array(
        np.broadcast_arrays(
            z, *program(z * np.exp(sets[0, point_of_panel]), *sets[:, point_of_panel])
        )[1:]
    )
    with np.errstate(invalid="ignore"):
        powers = _TO_POWERS @ values
        errors = np.abs(powers[:, -1]) / 2 ** (_DEGREE - 1)
        is_good = (errors <= _TOLERANCE * (1 + np.abs(values).max(axis=1))).all(axis=0)
        outputs = np.empty((len(values), *excess.shape))
        for output, coefficients in zip(outputs, powers):
            output[...] = coefficients[-1].take(places)
            for coefficient in coefficients[-2::-1]:
                output *= within
                output += coefficient.take(places)
    if not is_good.all():
        missed = ~is_good[places]
        for output, exact in zip(
            outputs, program(excess[missed], *sets[:, point_of_panel[places[missed]]])
        ):
            output[missed] = exact
    return outputs


def _distinct(columns: Array) -> tuple[Array, Array]:
    order = np.lexsort(columns)
    is_new = np.append(True, np.diff(columns[:, order], axis=1).any(axis=0))
    places = np.empty(len(order), int)
    places[order] = np.cumsum(is_new) - 1
    return columns[:, order[is_new]], places
