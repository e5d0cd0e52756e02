"""The compiled tier gives the first tier's numbers, and nothing depends on having it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pminfluence as pmi
from pminfluence._graphs import native

pytestmark = pytest.mark.slow


def model(kind):
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=60), np.arange(60) % 6
    with pm.Model() as built:
        line = pm.Normal("a") + pm.Normal("b") * x
        if kind == "counts":
            y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + x / 2)))
            pm.NegativeBinomial("y", mu=pm.math.exp(line), alpha=pm.Gamma("k", 3, 1), observed=y)
        elif kind == "groups":
            effects = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=6)
            y = x + groups + rng.normal(size=60)
            pm.Normal("y", line + effects[groups], pm.HalfNormal("s"), observed=y)
        elif kind == "ours":
            y = x + rng.standard_t(4, size=60)
            pmi.distributions.SkewT("y", mu=line, sigma=1, alpha=1, nu=4, observed=y)
        else:
            pm.Normal("y", line, pm.HalfNormal("s"), observed=x + rng.normal(size=60))
    return built


def numbers(kind):
    fit = pmi.fit_model(model(kind), integrate="auto" if kind == "groups" else None)
    deleted = pmi.case_deletion(fit, method="exact", cases=[3])
    return fit.params, fit.se, pmi.local_influence(fit).curvature, deleted.estimates


def at_once(monkeypatch):
    """Compiles at the first call. The list gets the results of compiled code."""
    results, run = [], native.Tiered._natively

    def natively(self, function, inputs):
        found = run(self, function, inputs)
        if self._native and found:
            results.append(found)
        return found

    monkeypatch.setattr(native, "_COMPILING", 0.0)
    monkeypatch.setattr(native.Tiered, "_natively", natively)
    return results


def assert_same(found, expected):
    for own, other in zip(found, expected):
        np.testing.assert_allclose(own, other, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("kind", ["counts", "groups", "ours"])
def test_both_tiers_give_the_same_numbers(kind, monkeypatch):
    expected, compiled = numbers(kind), at_once(monkeypatch)
    assert_same(numbers(kind), expected)
    # Our own laws are Python code, which stays with NumPy.
    assert compiled or kind == "ours"


def test_a_short_job_compiles_nothing(monkeypatch):
    asked = []
    monkeypatch.setattr(native, "_jitted", lambda *graph: asked.append(graph))
    numbers("counts")
    assert not asked


def test_compiled_code_that_differs_is_not_used(monkeypatch):
    expected, compiled, jitted = numbers("plain"), at_once(monkeypatch), native._jitted

    def off(*graph):
        function = jitted(*graph)
        return lambda *values: [own + 1e-6 for own in function(*values)]

    monkeypatch.setattr(native, "_jitted", off)
    assert_same(numbers("plain"), expected)
    assert not compiled


SCRIPT = """
import pytest, shutil, sys, pytensor
from pytensor.link.numba import cache
from test_native import assert_same, at_once, numbers
expected, compiled = numbers("plain"), at_once(pytest.MonkeyPatch())
if sys.argv[1] == "blocked":
    shutil.rmtree(cache.NUMBA_CACHE_PATH, ignore_errors=True)
    cache.NUMBA_CACHE_PATH.touch()
assert_same(numbers("plain"), expected)
print(len(compiled))
"""


@pytest.mark.parametrize("cache", ["writable", "blocked"])
def test_it_needs_neither_a_compiler_nor_a_cache(cache, tmp_path):
    """A file in the cache's place blocks it, even for root."""
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    env = os.environ | {"PYTENSOR_FLAGS": f"cxx=,base_compiledir={tmp_path}", "PYTHONPATH": paths}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, cache], env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    if cache == "writable":
        assert int(done.stdout.split()[-1]) and list(tmp_path.rglob("*.nbi"))
