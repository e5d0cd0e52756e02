"""What must hold for any data. The examples are seeded in conftest.py."""

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, is_on_purpose, sample
from hypothesis import given, settings
from hypothesis import strategies as st

import pminfluence as pmi

pytestmark = pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
FAMILIES = ["normal", "logistic", "student_t(nu=5)", "skew_normal", "slash(normal, q=4)"]
factors = st.floats(-6, 6).map(lambda power: 10**power)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    family=st.sampled_from(FAMILIES),
    scheme=st.sampled_from(["case_weight", "scale", "response", "covariate"]),
    units=st.tuples(factors, factors),
    shifts=st.tuples(st.floats(-1e3, 1e3), st.floats(-1e3, 1e3)),
    mirror=st.booleans(),
)
def test_order_origin_units_and_mirroring(seed, family, scheme, units, shifts, mirror):
    data = sample(60, seed)
    factor = units[0] * (-1 if mirror else 1)
    moved = data.assign(y=(data["y"] + shifts[0]) * factor, x=(data["x"] + shifts[1]) * units[1])
    limit = {"right" if mirror else "left": (shifts[0] - 1) * factor}
    fits = [
        pmi.fit(FORMULA, data, family, left=-1),
        pmi.fit(FORMULA, moved.sample(frac=1, random_state=seed), family, **limit),
    ]
    covariate = "x" if scheme == "covariate" else None
    first, second = (
        pmi.local_influence(f, scheme, covariate=covariate).to_dataframe() for f in fits
    )
    assert first["conformal"].sum() == pytest.approx(1)
    np.testing.assert_allclose(second["conformal"].sort_index(), first["conformal"], 1e-5, 1e-7)


values = st.one_of(st.integers(-2, 2).map(float), st.floats(-1e4, 1e4), st.just(np.nan))


@pytest.mark.slow
@settings(max_examples=70)
@given(
    rows=st.lists(st.tuples(values, values, st.sampled_from("ab")), min_size=4, max_size=14),
    formula=st.sampled_from(["y ~ 1", "y ~ x", "y ~ 0 + x", "y ~ x + g"]),
    family=st.sampled_from([*FAMILIES, "student_t", "joint_normal"]),
    options=st.sampled_from([{}, {}, {"left": 0}, {"scale_by": "g"}, {"method": "map"}]),
)
def test_a_small_table_gives_finite_results_or_our_own_error(rows, formula, family, options):
    try:
        fit = pmi.fit(formula, pd.DataFrame(rows, columns=["y", "x", "g"]), family, **options)
        report = pmi.diagnose(fit, cutoff="mean_plus_sd", random_seed=0)
    except (pmi.InputError, pmi.FitError) as error:
        assert is_on_purpose(error)
        return
    assert np.isfinite([*fit.params, *fit.se, fit.loglik]).all()
    assert np.isfinite(report.table[["curvature", "conformal", "residual"]]).all(axis=None)
    assert "nan" not in repr(report)
