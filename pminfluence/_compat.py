"""What differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

from typing import Any

import xarray as xr
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.op import Op

from pminfluence._errors import InputError

PULLBACK = "pullback" if hasattr(Op, "pullback") else "L_op"
"""The method through which PyTensor asks an Op for its gradient."""


def inlined(node: Any) -> Any:
    """The outputs of an OpFromGraph's node, as a plain graph."""
    inner = node.op.fgraph
    replacements = dict(zip(inner.inputs, node.inputs))
    if hasattr(inner, "bind"):
        return inner.bind(replacements)
    # Not clone_replace, which copies all that lies upstream, and so doubles the graph each time.
    copies = clone_get_equiv(inner.inputs, inner.outputs, False, False, replacements)
    return [copies.get(output, output) for output in inner.outputs]


def as_datatree(idata: Any) -> xr.DataTree:
    if isinstance(idata, xr.DataTree):
        return idata
    if hasattr(idata, "to_datatree") and hasattr(idata, "groups"):
        return xr.DataTree.from_dict({name: idata[name] for name in idata.groups()})
    raise InputError(
        f"Expected a posterior as InferenceData or DataTree, not {type(idata).__name__}. "
        "Pass what fit.sample() or pm.sample() returns."
    )


def as_native(tree: xr.DataTree) -> Any:
    """The type that the installed pm.sample returns."""
    import arviz
    import pymc

    if int(pymc.__version__.split(".")[0]) >= 6:
        return tree
    groups = {name: own.to_dataset() for name, own in tree.children.items()}
    return arviz.InferenceData(attrs=tree.attrs, **groups)
