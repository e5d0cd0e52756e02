"""Large data on several threads: the same digits, within the user's limits."""

import json
import os
import threading

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_info, threadpool_limits

import pminfluence as pmi
from pminfluence._core import arrays, budget
from pminfluence._core.arrays import cross
from pminfluence._report import from_mode

ROWS = arrays.MANY_ROWS + 1234


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["y", "x", "z"])
    return table.assign(y=table["y"] + table["x"], g=rng.choice(["a", "b"], ROWS))


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(arrays, "n_threads", lambda: 3)


def blas_threads():
    return [own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"]


@pytest.mark.parametrize(
    "options", [{"left": 0}, {"family": "student_t", "scale_by": "g"}, {"family": "joint_normal"}]
)
def test_the_digits_dont_depend_on_the_threads(data, monkeypatch, options):
    def work(count):
        monkeypatch.setattr(arrays, "n_threads", lambda: count)
        with threadpool_limits(1):
            fit = pmi.fit("y ~ x + z", data, **options)
            local = pmi.local_influence(fit, "scale")
            return fit.params, fit.se, local.curvature, local.direction, pmi.leverage(fit).leverage

    for alone, shared in zip(work(1), work(3)):
        np.testing.assert_array_equal(alone, shared)


def test_least_squares_on_threads_is_statsmodels(data, three_threads):
    fit, peer = pmi.fit("y ~ x + z", data), smf.ols("y ~ x + z", data).fit()
    np.testing.assert_allclose(fit.params[:3], peer.params, atol=1e-13)
    assert fit.loglik == pytest.approx(peer.llf, rel=1e-13)
    hats = peer.get_influence().hat_matrix_diag
    np.testing.assert_allclose(pmi.leverage(fit).leverage, hats, rtol=1e-9)


@pytest.mark.parametrize("shape", [(3, 5000), (2, 3, 4096), (3, 10), (2, 2, 3, 5000)])
def test_a_product_in_runs_is_the_product(shape):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=shape), rng.normal(size=(4, shape[-1]))
    np.testing.assert_allclose(cross(left, right), left @ right.T, atol=1e-10)


def test_the_users_limits_hold():
    with threadpool_limits(1):
        assert arrays.n_threads() == 1
    with threadpool_limits(2):
        assert arrays.n_threads() == min(2, len(os.sched_getaffinity(0)))


def test_threads_share_the_pieces_and_a_pass_within_starts_no_more(three_threads):
    meeting = threading.Barrier(3, timeout=60)

    def piece(_):
        meeting.wait()
        return {*arrays.on_cores(lambda _: threading.get_ident(), range(5), ROWS)}, blas_threads()

    found = list(arrays.on_cores(piece, range(3), ROWS))
    assert [len(threads) for threads, _ in found] == [1, 1, 1]
    assert len(set.union(*(threads for threads, _ in found))) == 3
    assert {count for _, counts in found for count in counts} == {1}


def test_a_fault_is_raised_and_leaves_blas_as_it_was(three_threads):
    with threadpool_limits(2):
        before = blas_threads()
        with pytest.raises(ZeroDivisionError):
            list(arrays.on_cores(lambda i: 1 / (i - 7), range(20), ROWS))
        assert blas_threads() == before
    with arrays.cores_for(ROWS, 10) as count:
        assert count == 3


@pytest.mark.slow
def test_a_large_report_refits_by_weights_to_the_same_estimates(data, monkeypatch):
    monkeypatch.setattr(from_mode, "_MANY_CASES", ROWS)
    # Fits with other errors would take most of the time, and play no part.
    monkeypatch.setattr(budget, "OTHER_LAWS", 0)
    fit = pmi.fit("y ~ x + z", data.assign(y=data["y"].where(data.index != 5, 12.0)), left=0)
    report = pmi.diagnose(fit, random_seed=0)
    expected = fit.without(report.flagged).params.to_dict()
    assert 5 in report.flagged
    assert json.loads(report.to_json())["params_without"] == pytest.approx(expected, abs=1e-10)
