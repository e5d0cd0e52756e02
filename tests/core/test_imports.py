"""Importing the package changes nothing in PyTensor."""

import subprocess
import sys

import pytest

SCRIPT = """
import importlib, pkgutil
from pytensor.compile.mode import optdb
import pminfluence

def ours():
    return [name for name in optdb._names if name.startswith("pminfluence")]

for module in pkgutil.walk_packages(pminfluence.__path__, "pminfluence."):
    if not module.name.endswith(("__main__", "in_jax")):
        importlib.import_module(module.name)
assert not ours(), ours()
pminfluence.distributions.SkewT.dist(mu=0, sigma=1, alpha=1, nu=4)
assert ours() == ["pminfluence_draws"], ours()
"""


@pytest.mark.slow
@pytest.mark.pymc
def test_no_rewrite_is_registered_until_a_graph_needs_it():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
