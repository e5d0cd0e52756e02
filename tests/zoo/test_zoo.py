"""The report on each model of the zoo names its planted case first, and says little of its twin."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import special
from zoo import CASE, ZOO, model_of, posterior_of

import pminfluence as pmi

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:R-hat", "ignore:The maximum has local"),
]
# PyMC has no distribution function for these laws.
LACKS_RESIDUALS = ["directions", "two_outcomes"]
if pm.__version__.startswith("5."):
    # Its Wald logcdf is wrong, and the report must notice: at y = 1, with mu = 1.3 and lam = 8,
    # it gives -0.236 where SciPy and PyMC 6 give -1.142.
    LACKS_RESIDUALS.append("inverse_gaussian")


def report_on(name, planted):
    report = pmi.diagnose(model_of(name, planted), posterior_of(name, planted), random_seed=0)
    assert not report.faults and report.checks["status"]["rows"] != "unchecked"
    return report


@pytest.mark.parametrize("name", ZOO)
def test_the_planted_case_is_named_first_on_either_basis(name):
    report = report_on(name, True)
    if name == "change_point":
        # The rows on either side of the switch move it further, as the next test shows.
        assert report.flagged == [CASE] and set(report.drivers) == {CASE, 44, 45}
        return
    assert [*report.drivers, *report.flagged][0] in (CASE, ("y", CASE))
    if report.fit:
        at_mode = pmi.diagnose(report.fit, cutoff="calibrated(n_sim=39)", random_seed=0)
        assert {CASE, ("y", CASE)} & {*at_mode.drivers, *at_mode.flagged}
        assert ("residual" not in at_mode.table) == (name in LACKS_RESIDUALS)


@pytest.mark.parametrize("planted", [True, False])
def test_a_change_point_moves_as_its_exact_posterior_does(planted):
    """Without row 46 it takes values that no draw has."""
    model, idata = model_of("change_point", planted), posterior_of("change_point", planted)
    y = model.rvs_to_values[model["y"]].data
    switches, rows = np.arange(1, len(y)), np.arange(len(y))
    is_before = rows < switches[:, None]

    def mean_without(row):
        sides = np.array([is_before, ~is_before]) & (rows != row)
        logs = special.gammaln(1 + sides @ y) - (1 + sides @ y) * np.log(0.2 + sides.sum(axis=2))
        return special.softmax(logs.sum(axis=0)) @ switches

    with warnings.catch_warnings(action="ignore", category=pmi.InfluenceWarning):
        found = pmi.posterior_deletion(idata, model, quantities="switch", random_seed=0)
    moves = mean_without(-1) - np.array([mean_without(row) for row in rows])
    gaps = found.dfbetas.values[:, 0] - moves / idata["posterior"]["switch"].values.std()
    assert (np.abs(gaps) < np.maximum(4 * found.mcse.values[:, 0], 0.1)).all()
    is_driver = np.abs(moves) > idata["posterior"]["switch"].values.std()
    assert found.move.argmax() == 44 and is_driver[[44, 45]].all()


@pytest.mark.parametrize("name", ZOO)
def test_a_clean_twin_says_little(name):
    report = report_on(name, False)
    assert report.flagged == []
    true_drivers = {44, 45} if name == "change_point" else set()
    assert len(set(report.drivers) - true_drivers) <= 1
