"""A kind of model that has only what docs/architecture.md asks for gets a full report."""

import numpy as np
import pandas as pd
import pytest

import pminfluence as pmi
from pminfluence._fitting.fitted import Fitted
from pminfluence._fitting.objective import Derivatives, Objective
from pminfluence._fitting.search import estimate_of, search


class Waiting(Objective):
    """Exponential times. The one coordinate is the logarithm of their rate."""

    def __init__(self, times, weights):
        super().__init__(["rate"], weights, is_linear=np.array([False]))
        self.times = times

    @property
    def cost(self):
        return 10.0 * self.n_cases

    def case_logliks(self, points):
        return points - np.exp(points) * self.times

    def derivatives(self, points, weights=None):
        weights = self.weights if weights is None else weights
        expected = np.sum(weights * np.exp(points) * self.times, axis=1)
        gradient = weights.sum(axis=-1) - expected
        value = np.sum(weights * self.case_logliks(points), axis=1)
        return Derivatives(value, gradient[:, None], expected[:, None, None])

    def delta(self, point, perturbation, left):
        return left @ (self.weights * (1 - np.exp(point) * self.times))[None]

    def natural(self, points):
        return np.exp(points)

    def points(self, natural):
        return np.log(natural)

    def jacobian(self, point):
        return np.exp(point)[None]

    def simulate(self, point, rng):
        return Waiting(rng.exponential(np.exp(-point), self.n_cases), self.weights)


class FittedWaiting(Fitted):
    response_name = "time"

    def __init__(self, data):
        objective = Waiting(data["time"].to_numpy(), np.ones(len(data)))
        super().__init__(estimate_of(objective, search(objective, np.zeros((1, 1)))))
        self.labels, self._data = data.index, data

    @property
    def table(self):
        return self._data

    def observed(self):
        return self._data[["time"]].to_numpy()

    def description(self):
        return ["Exponential times"]

    def keeping(self, rows):
        return FittedWaiting(self._data.iloc[rows])


def test_it_gets_a_full_report(tmp_path):
    times = -np.log((np.arange(40) + 0.5) / 40)
    times[11] = 25
    data = pd.DataFrame({"time": times}, [f"call {i}" for i in range(40)])
    fit = pmi.Fit(FittedWaiting(data))
    report = pmi.diagnose(fit, random_seed=0)
    assert fit.params["rate"] == pytest.approx(1 / times.mean())
    assert report.drivers == report.flagged == ["call 11"]
    assert not report.faults
    without = report.without("call 11").params["rate"]
    assert without == pytest.approx(1 / np.delete(times, 11).mean())
    scores = 1 - times / times.mean()
    assert report.table["curvature"].to_numpy() == pytest.approx(2 * scores**2 / 40)
    assert "call 11" in str(report) and "call 11" in report.to_html()
    report.to_netcdf(tmp_path / "report.nc")
    assert pmi.read_report(tmp_path / "report.nc").to_json() == report.to_json()
