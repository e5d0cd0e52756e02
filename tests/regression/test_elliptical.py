import numpy as np
import pytest
from cases import FORMULA, JOINT, SALINITY, sample, words
from scipy import optimize

import pminfluence as pmi

TABLE_4 = {
    "normal": (104.49, [101.5, -7.3, 134.8, -36.5]),
    "student_t(nu=3)": (103.01, [33.1, -3.6, 40.9, -24.4]),
    "slash(normal, q=3)": (104.17, [39.4, -3.6, 49.1, -22.9]),
    "slash(student_t(nu=2), q=3)": (102.56, [24.2, -2.0, 31.0, -17.5]),
    "slash(contaminated_normal(weight=0.5, ratio=4), q=5)": (100.11, [31.1, -3.0, 40.5, -21.3]),
    "slash(slash(normal, q=6), q=3)": (103.85, [37.5, -3.6, 46.4, -23.8]),
}
ALL_THREE = "salinity ~ lag + trend + discharge"


@pytest.mark.parametrize("family", TABLE_4)
def test_alcantaras_tables_4_and_5(salinity, family):
    bic, changes = TABLE_4[family]
    fit = pmi.fit(SALINITY, salinity, family)
    assert fit.bic == pytest.approx(bic, abs=0.005)
    found = pmi.percent_change(fit, [5, 16])
    found["sigma"] = 100 * ((1 + found["sigma"] / 100) ** 2 - 1)
    np.testing.assert_allclose(found, changes, atol=0.1)


def test_a_profile_over_several_shapes(salinity):
    fit = pmi.fit(SALINITY, salinity, "slash(student_t(nu=5), q=9)")
    table = pmi.profile_shape(fit, nu=[2, 8], q=[3, 6])
    assert table["bic"].is_monotonic_increasing
    assert table.loc[(2, 3), "bic"] == pytest.approx(102.56, abs=0.005)


@pytest.mark.parametrize(
    ("base", "slashed"),
    [("normal", "slash(normal, q=10000)"), ("logistic", "slash(logistic, q=10000)")],
)
def test_slash_tends_to_its_base(salinity, base, slashed):
    fits = [pmi.fit(SALINITY, salinity, family) for family in (base, slashed)]
    np.testing.assert_allclose(fits[0].params, fits[1].params, 2e-4)


def test_a_residual_on_a_cusp_is_named():
    data = sample().assign(only=lambda d: d.index == 4)
    with pytest.raises(pmi.FitError, match=r"no second derivative.*case 4"):
        pmi.fit("y ~ x + only", data, "power_exponential(eta=0.75)")
    assert np.isfinite(pmi.fit("y ~ x + only", data, "slash(normal, q=3)").se).all()


def theorem_constant(family, n):
    if family == "joint_logistic":
        s = optimize.brentq(lambda s: s * np.tanh(s / 2) - n / 2, 1, 100)
        return 2 + 2 * n * np.exp(s) / (1 - np.exp(s)) ** 2
    return {"joint_normal": 2, "joint_student_t(nu=3)": 6 / (n + 3)}.get(family, 4)


@pytest.mark.filterwarnings("ignore:The largest eigenvalue is tied")
@pytest.mark.parametrize("family", JOINT)
def test_zevallos_theorem(salinity, family):
    fit = pmi.fit(ALL_THREE, salinity, family)
    errors = pmi.residuals(fit, "response").residual.values
    unit = 2 * 28 / (errors @ errors) * salinity["salinity"].var()
    expected = unit * np.sort([theorem_constant(family, 28), 1, 1, 1, 1])[::-1]
    np.testing.assert_allclose(pmi.local_influence(fit, "response").eigenvalues, expected, 1e-8)


def test_a_tied_direction_warns_and_gives_the_residuals(salinity):
    salinity.loc[1, "salinity"] += 9
    normal = pmi.local_influence(pmi.fit(ALL_THREE, salinity, "joint_normal"), "response")
    assert normal.direction_is_unique
    assert normal.direction.idxmax() == 1
    with pytest.warns(pmi.InfluenceWarning, match="tied 4 ways.*residual_direction"):
        tied = pmi.local_influence(
            pmi.fit(ALL_THREE, salinity, "joint_student_t(nu=3)"), "response"
        )
    assert not tied.direction_is_unique
    np.testing.assert_allclose(tied.residual_direction, normal.direction, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", JOINT)
def test_joint_deletion_is_exact_only(family):
    fit = pmi.fit(FORMULA, sample(30), family)
    found = pmi.case_deletion(fit, method="exact").estimates.sel(case=7)
    np.testing.assert_allclose(found, fit.without(7).params, 1e-7)
    for call in (pmi.local_influence, pmi.case_deletion):
        with pytest.raises(pmi.InputError, match="not a sum over cases"):
            call(fit)
    assert "response scheme" in words(pmi.diagnose(fit, random_seed=0))
