import matplotlib as mpl
import pytest
from cases import MROZ
from hypothesis import settings

import pminfluence as pmi

mpl.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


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
