"""Any executor gives the numbers of a serial run."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import FORMULA, MROZ, sample
from click.testing import CliRunner
from distributed import Client, LocalCluster
from exact_posteriors import KnownScale, line

import pminfluence as pmi
from pminfluence.cli import main


@pytest.fixture(scope="module")
def fits():
    data = sample(400)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=data["y"])
    return pmi.fit(FORMULA, data, "student_t", left=-1), pmi.fit_model(model)


def numbers(fits, executor):
    fit, general = fits
    seeded = {"random_seed": 3, "executor": executor}
    rule = pmi.cutoffs.Calibrated(n_sim=39)
    tables = [
        pmi.local_influence(fit, objective="q", cutoff=rule, **seeded).to_dataframe(),
        pmi.local_influence(general, cutoff=rule, **seeded).to_dataframe(),
        pmi.case_deletion(fit, method="exact", executor=executor).to_dataframe(),
        pmi.envelope(fit, n_sim=19, **seeded).to_dataframe(),
        pmi.unmask(fit, **seeded).to_dataframe(),
        pmi.profile_shape(fit, nu=[3, 5], executor=executor),
        pmi.contamination(fit, 1, [1, 2], executor=executor),
    ]
    return np.concatenate([table.to_numpy().ravel() for table in tables])


@pytest.fixture(scope="module")
def serial(fits):
    return numbers(fits, None)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_threads_get_the_data_in_a_few_batches(fits, serial):
    class Counting(ThreadPoolExecutor):
        count = 0

        def submit(self, *arguments):
            self.count += 1
            return super().submit(*arguments)

    with Counting(3) as executor:
        pmi.local_influence(fits[0], cutoff="calibrated", executor=executor)
        assert 1 < executor.count <= 16
        np.testing.assert_array_equal(numbers(fits, executor), serial)


@pytest.mark.slow
def test_processes(fits, serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        np.testing.assert_array_equal(numbers(fits, executor), serial)


@pytest.mark.slow
def test_dask(fits, serial, client):
    np.testing.assert_array_equal(numbers(fits, client.get_executor()), serial)


@pytest.mark.slow
def test_chains_on_dask(client):
    x, y = line()
    x[4], y[4] = 25, -10
    known = KnownScale(x, y)
    here, there = (
        pmi.diagnose(known.model, known.idata, at_mode=False, executor=executor).deletion
        for executor in (None, client.get_executor())
    )
    assert there.method.sel(case=4) == "chains"
    np.testing.assert_allclose(there.dfbetas, here.dfbetas, atol=1e-9)


@pytest.mark.slow
def test_the_command_on_processes_and_on_a_cluster(client):
    arguments = ["diagnose", "mroz", MROZ, "--left", "0", "--json"]
    extras = [[], ["--jobs", "2"], ["--scheduler", client.scheduler.address]]
    first, *others = (CliRunner().invoke(main, arguments + extra).stdout for extra in extras)
    assert '"flagged"' in first
    assert others == [first, first]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["regression", "mixed", "hierarchical", "series"])
def test_a_worker_is_killed_midway(kind, fits, client):
    fit = fits[0] if kind == "regression" else dependent_fit(kind)
    client.wait_for_workers(2)
    processes, killed = client.run(os.getpid), []

    def kill_a_busy_worker():
        for _ in range(3000):
            if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                os.kill(processes[busy[0]], signal.SIGKILL)
                killed.append(busy[0])
                break
            time.sleep(0.01)

    def refits(executor):
        rule = pmi.cutoffs.Calibrated(n_sim=300 if kind == "regression" else 99)
        found = pmi.local_influence(fit, cutoff=rule, random_seed=1, executor=executor)
        return found.cutoff, found.p_value.values.tolist()

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    found = refits(client.get_executor())
    killer.join()
    assert killed
    assert found == refits(None)


def dependent_fit(kind):
    rng, group = np.random.default_rng(0), np.arange(40) % 8
    y = rng.normal(size=40) + 2 * rng.normal(size=8)[group]
    if kind == "mixed":
        return pmi.fit("y ~ 1 + (1 | group)", pd.DataFrame({"y": y, "group": group}))
    with pm.Model() as model:
        if kind == "series":
            first = pm.Normal.dist(0, 5)
            pm.AR("y", pm.Normal("rho", shape=1), pm.HalfNormal("s"), init_dist=first, observed=y)
        else:
            level = pm.Normal("level", pm.Normal("mu"), pm.Gamma("tau", 2, 1), shape=8)
            pm.Normal("y", level[group], pm.HalfNormal("sigma"), observed=y)
    return pmi.fit_model(model, integrate="auto")
