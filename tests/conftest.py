import os

import matplotlib as mpl
import pytest
from cases import MROZ
from hypothesis import settings

import pminfluence as pmi
from pminfluence._core.notes import RAISE_FAULTS

# In the environment, so that it holds in workers, the command and the examples too.
os.environ[RAISE_FAULTS] = "1"
mpl.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


LEANS_ON_PYMC = (
    *("models/", "posterior/", "plots/", "released/", "latent/", "zoo/test_derivatives"),
    *("distributions/test_distributions", "report/test_faults", "snapshots/", "data/test_labels"),
)
"""What differs between PyMC 5 and 6, or between their PyTensors and ArviZes."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a slow test with many cases, one shows whether the other PyMC differs."""
    seen = set()
    for item in items:
        test = item.nodeid.removeprefix("tests/").partition("[")[0]
        # Each stack has stored files of its own.
        is_repeat = test in seen and item.get_closest_marker("slow") and "released/" not in test
        seen.add(test)
        is_arithmetic = "mpmath" in item.name or "other_families_sample" in item.name
        if test.startswith(LEANS_ON_PYMC) and not (is_repeat or is_arithmetic):
            item.add_marker("pymc")


@pytest.fixture
def mroz():
    return pmi.load_dataset("mroz")


@pytest.fixture
def salinity():
    return pmi.load_dataset("salinity")


@pytest.fixture(scope="session")
def tobit():
    return pmi.fit(MROZ, pmi.load_dataset("mroz"), left=0)


@pytest.fixture(scope="session")
def tobit_posterior(tobit):
    return tobit.sample(random_seed=1, cores=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
