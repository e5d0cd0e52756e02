"""The call that gives the exact estimates without some units, in pieces for the page's script."""

import shlex
from typing import Any

import numpy as np

from pminfluence._core.wording import printable
from pminfluence._report.contents import Contents


def call_of(contents: Contents, grouping: str | None, count: int) -> dict[str, Any]:
    """`labels` are those of the first listed units, as code. The script joins the chosen ones."""
    origin, positions = contents.origin, contents.listing.positions[:count]
    if origin.command:
        among = ["--among", grouping] if grouping else []
        texts = [printable(label) for label in contents.table.index[positions]]
        return {
            "lead": "At the command line",
            "before": shlex.join([*origin.command, *among]) + " ",
            "labels": [shlex.quote(f"--without={text}") for text in texts],
            "between": " ",
            "after": "",
        }
    report = "report" if grouping is None else f"report.groups[{grouping!r}]"
    literals = zip(map(_literal, contents.table.index[positions].tolist()), positions.tolist())
    names = [origin.model] if origin.model else []
    names += ["idata"] * (contents.posterior is not None) + ["quantities"] * origin.has_functions
    # A stored report has neither the model nor the draws.
    arguments = [
        f"{'model' if name == 'fit' else name}={name}" for name in names
    ] * origin.is_stored
    return {
        "lead": f"In Python, with your own {', '.join(names)}" if arguments else "In Python",
        "before": f"{report}.estimates_without([",
        "labels": [literal or f"{report}.table.index[{i}]" for literal, i in literals],
        "between": ", ",
        "after": f"]{''.join(f', {argument}' for argument in arguments)})",
    }


def _literal(label: Any) -> str | None:
    """As Python code that needs no import, where it can be written so."""
    if isinstance(label, np.generic) and label.dtype.kind in "iufU":
        label = label.item()
    if isinstance(label, tuple):
        parts = list(map(_literal, label))
        return f"({', '.join(filter(None, parts))})" if len(parts) > 1 and all(parts) else None
    return repr(label) if type(label) in (int, float, str, bool) else None
