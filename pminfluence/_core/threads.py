"""Leaving the process's settings as they were, whatever threads call at once.

pandas, PyMC and matplotlib save and restore the warning filters and rcParams around their work. Two
threads that do so in turns restore each other's.
"""

import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_LOCK = threading.Lock()
_inside: Counter[int] = Counter()
_saved: dict[str, Any] = {}


def keeps_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with _watching():
            return function(*arguments, **keywords)

    return call


@contextmanager
def _watching() -> Iterator[None]:
    """Where calls overlapped, the last to end puts the filters back."""
    thread = threading.get_ident()
    with _LOCK:
        if not _inside:
            _saved.update(filters=warnings.filters, copy=list(warnings.filters), overlapped=False)
            _saved.update(show=warnings.showwarning, write=vars(warnings).get("_showwarnmsg_impl"))
        _inside[thread] += 1
        _saved["overlapped"] |= len(_inside) > 1
    try:
        yield
    finally:
        with _LOCK:
            _inside.subtract([thread])
            if not _inside[thread]:
                del _inside[thread]
            if not _inside and _saved["overlapped"]:
                _restore()


def _restore() -> None:
    module = vars(sys.modules["warnings"])
    module.update(filters=_saved["filters"], showwarning=_saved["show"])
    module.update(_showwarnmsg_impl=_saved["write"])
    warnings.resetwarnings()
    _saved["filters"].extend(_saved["copy"])
