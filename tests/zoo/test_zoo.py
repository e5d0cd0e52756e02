"""The report on each model of the zoo names its planted case first, and says little of its twin."""

import re

import pymc as pm
import pytest
from cases import words
from zoo import CASE, ZOO, model_of, posterior_of

import pminfluence as pmi

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:R-hat", "ignore:The maximum has local"),
]
# PyMC has no mean for the first of these laws, and no distribution function for the others.
LACKS = {
    "hurdle": ["the leverage ∂ŷ/∂y"],
    "directions": ["residuals"],
    "two_outcomes": ["residuals"],
}
if pm.__version__.startswith("5."):
    # Its Wald logcdf is wrong, and the report must notice: at y = 1, with mu = 1.3 and lam = 8,
    # it gives -0.236 where SciPy and PyMC 6 give -1.142.
    LACKS["inverse_gaussian"] = ["residuals"]


def report_on(name, planted):
    given = model_of(name, planted), posterior_of(name, planted)
    report = pmi.diagnose(*given, cutoff="calibrated(n_sim=39)", random_seed=0)
    lacking = [caveat for caveat in report.caveats if "The report lacks" in caveat]
    assert [re.match(r"The report lacks ([^,.]+)", own)[1] for own in lacking] == LACKS.get(
        name, []
    )
    return report


@pytest.mark.parametrize("name", ZOO)
def test_the_planted_case_is_named_first(name):
    report = report_on(name, True)
    assert [*report.drivers, *report.flagged][0] in (CASE, ("y", CASE))
    named = re.search(r"[Cc]ases? \D{0,4}(\d+)", words(report))
    assert not report.drivers or named[1] == str(CASE)


@pytest.mark.parametrize("name", ZOO)
def test_a_clean_twin_says_little(name):
    report = report_on(name, False)
    assert report.flagged == []
    assert len(report.drivers) <= 1


def test_a_handful_that_clean_data_usually_have_is_said_to_be_usual():
    assert "Such a handful is to be expected" in str(report_on("logistic", False))
