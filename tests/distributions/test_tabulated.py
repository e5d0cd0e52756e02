"""The sampler's tables against the integrals that they stand for."""

import numpy as np
import pandas as pd
import pytest

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence.distributions._law import _Method
from pminfluence.distributions._skew import SkewNormalLaw, SkewStudentLaw
from pminfluence.distributions._symmetric import StudentLaw
from pminfluence.distributions._tabulated import _Tabulated

pytestmark = pytest.mark.slow
Z = np.append(np.random.default_rng(0).standard_t(1.5, 200), [0.0, -1e9, 1e9, 3e5])


@pytest.mark.parametrize(
    ("law", "name", "shapes", "free"),
    [
        (SkewStudentLaw(), "log_density", (0.3, 2.3), (True, True)),
        (SkewStudentLaw(), "log_density", (40.0, 90.0), (True, True)),
        (SkewStudentLaw(), "_from_tails", (-2.0, 0.4), (True, True)),
        (SkewStudentLaw(), "_from_tails", (0.0, 4.0), (True, False)),
        (SkewNormalLaw(), "_from_tails", (6.0,), (True,)),
        (StudentLaw(), "_from_tails", (3.0,), (False,)),
    ],
)
def test_a_table_gives_the_value_and_its_slopes(law, name, shapes, free):
    exact = _Method(law, name)
    partials = ((), (0,), *((i,) for i, own in enumerate(free, 1) if own))
    inputs = Z, *map(np.atleast_1d, shapes)
    (value, *slopes), (expected, *true) = (
        own.evaluate(partials, *inputs) for own in (_Tabulated(exact, free), exact)
    )
    np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-9)
    # A sampler's draws depend on the value alone. The slopes only steer it.
    np.testing.assert_allclose(slopes, true, rtol=1e-6, atol=1e-6)


def test_what_a_table_lacks_comes_from_the_law():
    exact = _Method(StudentLaw(), "_from_tails")
    tabulated = _Tabulated(exact, (True,))
    for partials, *inputs in [
        (((0, 1),), Z, 3.0),
        (((),), Z, np.linspace(1, 5, len(Z))),
        (((),), np.append(Z, [np.nan, -np.inf]), 3.0),
        (((),), Z, np.nan),
    ]:
        found, expected = (own.evaluate(partials, *inputs)[0] for own in (tabulated, exact))
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("family", ["skew_t", "sahu_skew_normal(delta=2)", "student_t"])
def test_the_sampled_model_is_the_fits(family):
    data = pmi.load_dataset("mroz")[300:550]
    fitted = fitted_of(pmi.fit("wage ~ education", data, family, left=0))
    labels = pd.RangeIndex(len(data))
    exact, quick = (fitted._build_model(labels, own).model for own in (False, True))
    point = {name: value + 0.1 for name, value in exact.initial_point().items()}
    found, expected = (own.compile_logp(mode="FAST_COMPILE")(point) for own in (quick, exact))
    assert found == pytest.approx(expected, abs=1e-7)
    points = fitted.estimate.point + 0.1 * np.eye(fitted.objective.size)
    terms = fitted.objective.case_logliks(points)
    np.testing.assert_allclose(fitted.objective.tabulated().case_logliks(points), terms, atol=1e-9)
