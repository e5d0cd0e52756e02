"""A user's PyMC or Bambi model, as a private copy with its case labels."""

import copy
import hashlib
import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array
from pminfluence._core.compat import MODELS, in_order
from pminfluence._core.errors import InputError, running_model
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import quoted
from pminfluence._data.frames import as_frame
from pminfluence._data.posterior_trees import is_from_bambi
from pminfluence._graphs.calculus import BUILD_LOCK, kept
from pminfluence._graphs.compiling import CompileKwargs
from pminfluence._models.bambi_model import BambiModel, is_bambi, read_bambi
from pminfluence._models.copies import (
    changed_data,
    complete_limits,
    lowered,
    pickled,
    restore_data,
    snapshot,
)
from pminfluence._models.graph import ModelGraph
from pminfluence._models.latent_graph import LatentGraph
from pminfluence._models.likelihood import VarName, all_members, choose_members
from pminfluence._models.parameters import Reporting, check_has_a_density


@dataclass(frozen=True, eq=False)
class Source:
    model: Any
    reporting: Reporting
    table: pd.DataFrame | None
    """Bambi's data."""
    kept: Array | None = None
    """Marks its fitted rows, if Bambi left some out."""
    compile_kwargs: CompileKwargs = None
    graphs: dict[Hashable, ModelGraph] = field(default_factory=dict)
    """All that were built of this copy, in any call."""
    bambi: Any = None
    """The user's own object, which alone can predict for other rows. It is not stored."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.model, self.reporting, self.table, self.kept, self.compile_kwargs)

    def all_observed(self, var_name: VarName) -> VarName:
        """All of the likelihood, unless the user has chosen."""
        return all_members(self.model) if var_name is None and self.table is None else var_name

    def graph(self, var_name: VarName, priors: str, latent: Sequence[str] = ()) -> ModelGraph:
        """The likelihood is built and rewritten once, whatever the priors and the effects."""

        with BUILD_LOCK, running_model("the model"):
            members = tuple(choose_members(self.model, var_name))
            key = members, repr(self.compile_kwargs), self.table is None
            given = self.model, var_name, "none", self.reporting, self.compile_kwargs
            first = kept(self.graphs, (key, "none"), lambda: ModelGraph(*given))
            plain = kept(self.graphs, (key, priors), lambda: first.under(priors))
            if not latent:
                return plain
            return kept(self.graphs, (key, priors, *latent), lambda: LatentGraph(plain, latent))

    @property
    def data(self) -> pd.DataFrame | None:
        """What the user gave as `data=`. It is kept on the model's copy, and so stored with it."""
        return getattr(self.model, "pminfluence_data", None)


def is_model(candidate: object) -> bool:
    return isinstance(candidate, MODELS) or is_bambi(candidate)


def held_by(thing: Any) -> tuple[Any, Any] | None:
    """The model and the posterior of an object such as PyMC-Marketing's and CausalPy's."""
    if is_model(thing) or not is_model(model := getattr(thing, "model", None)):
        return None
    if (idata := getattr(thing, "idata", None)) is None:
        raise InputError(f"This {type(thing).__name__} has no posterior in .idata. Fit it first.")
    return model, idata


def read_source(
    model: Any,
    tree: xr.DataTree | None = None,
    data: Any = None,
    compile_kwargs: CompileKwargs = None,
) -> Source:
    """Given its posterior, with the data that it was sampled on."""
    if isinstance(model, Source):
        return model
    if not is_model(model):
        raise InputError(
            f"Expected a pm.Model or a bambi.Model, not {type(model).__name__}. For a formula and "
            "a table, use pmi.fit."
        )
    with BUILD_LOCK, running_model("the model"):
        read = read_bambi(model) if is_bambi(model) else None
        source = _from_bambi(read) if read else _from_pymc(model, tree)
        if source.model is not (read.model if read else model) and not source.graphs:
            complete_limits(source.model)
        if data is not None:
            source = replace(source, model=copy.copy(source.model))
    if data is not None:
        source.model.pminfluence_data = as_frame(data).copy()
    return replace(source, compile_kwargs=compile_kwargs, bambi=model if read else None)


_COPIES: weakref.WeakKeyDictionary[Any, tuple[bytes, Source]] = weakref.WeakKeyDictionary()
"""For each model that still lives: the digest of its pickle, and its latest copy and graphs."""


def _copy_of(model: Any) -> Source:
    """The pickle holds all of a model, so it shows any change: pm.set_data, or a new term."""
    check_has_a_density(model)
    content = pickled(model)
    digest = hashlib.sha256(content or b"").digest()
    if model in _COPIES and _COPIES[model][0] == digest:
        return _COPIES[model][1]
    source = Source(lowered(copy := snapshot(model, content)), Reporting(), None)
    if copy is not model:
        _COPIES[model] = digest, source
    return source


def _from_pymc(model: Any, tree: xr.DataTree | None) -> Source:
    if tree is not None and is_from_bambi(tree):
        raise InputError(
            "These draws are Bambi's, whose intercept is not that of the PyMC model inside it. "
            "Pass the bambi.Model itself."
        )
    source = _copy_of(model)
    private = source.model
    if tree is None or not (recorded := changed_data(private, in_order(tree, private.coords))):
        return source
    if private is model:
        raise InputError(
            f"The model's {quoted(recorded)} changed after sampling, as by pm.set_data, and it "
            "can't be copied. Set the fitted data again."
        )
    private = lowered(snapshot(model, pickled(model)))
    restore_data(private, recorded)
    warn(
        Note(
            f"The model's {quoted(recorded)} changed after sampling, as by pm.set_data. What is "
            "judged is the data that the posterior records."
        )
    )
    return Source(private, Reporting(), None)


def _from_bambi(read: BambiModel) -> Source:
    source = _copy_of(read.model)
    if source.model is not read.model:
        source.model.pminfluence_slopes = read.slopes
        source.model.pminfluence_is_ordinal = read.is_ordinal
        source.model.pminfluence_columns = read.columns
        source.model.pminfluence_scalings = read.scalings
    return replace(source, reporting=read.reporting, table=read.table, kept=read.kept)
