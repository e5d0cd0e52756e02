"""Calibration, unmasking, fragility and comparison. benchmarks/verdicts.py is the full study."""

import numpy as np
import pytest
import reports
import verdicts
from cases import FAMILIES, FORMULA, JOINT, MROZ, MROZ_FLAGGED, censored, sample, words
from scipy import stats

import pminfluence as pmi
from pminfluence._mode import simulation


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["normal", "t(4)", "30% censored"])
def test_false_alarms_are_at_their_level(errors):
    n_sets = 100
    fewest, most = stats.binom.interval(0.995, n_sets, 0.05)
    assert stats.binom.sf(most, n_sets, 0.20) > 0.97, "too few sets to tell a fourfold rate"
    shares = verdicts.false_alarms(errors, 30, n_sets, n_sim=19)
    assert fewest <= round(n_sets * shares["calibrated"]) <= most
    assert shares["2 × mean"] > 0.9


@pytest.mark.slow
def test_power_masking_and_fragility():
    assert verdicts.power(30, 10) >= 0.9
    shares = verdicts.masking(40)
    assert shares["cluster found by unmask"] >= 0.9
    assert stats.binomtest(round(40 * shares["any case in clean data"]), 40, 0.05).pvalue > 0.01
    for change in ("sign", "significance"):
        assert verdicts.fragility(change, 15)["at most one larger"] >= 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Without the flagged cases")
@pytest.mark.parametrize("family", [*FAMILIES, *JOINT])
def test_every_family_calibrates_and_unmasks(family):
    data, options = censored(sample(150), "none" if family in JOINT else "mixed")
    fit = pmi.fit(FORMULA, data, family, restrictions="z = -0.5", scale_by="g", **options)
    rule = pmi.cutoffs.Calibrated(0.1, 9)
    for result in (
        pmi.local_influence(fit, "scale", cutoff=rule, random_seed=0),
        pmi.case_deletion(
            fit, method="exact" if family in JOINT else "one_step", cutoff=rule, random_seed=0
        ),
    ):
        table = result.to_dataframe()
        assert set(result.flagged) == set(table.index[table["p_value"] <= 0.1])
        assert 0 < result.cutoff < np.inf
    found = pmi.unmask(fit, random_seed=0)
    assert len(found.flagged) < 10
    assert found.fit.n_cases == 150 - len(found.flagged)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "logistic"},
        {"family": "student_t(nu=8)"},
        {"right": 3.0},
        {"family": "joint_normal"},
    ],
)
def test_a_masked_cluster_is_found_and_said(options):
    data = verdicts.masked_data(np.random.default_rng(0))
    if options.get("family") in ("logistic", "student_t(nu=8)"):
        # Heavier tails make 10σ nearly plausible, so the cluster lies 15σ out.
        data.loc[:14, "y"] -= 5
    fit = pmi.fit(verdicts.FORMULA, data, **options)
    found = pmi.unmask(fit, random_seed=0)
    assert set(found.flagged) == set(range(15))
    np.testing.assert_allclose(found.fit.params, fit.without(range(15)).params)
    assert found.displacement > 100
    assert "are masked" in words(pmi.diagnose(fit, random_seed=0))


@pytest.mark.parametrize("family", ["normal", "skew_normal"])
@pytest.mark.filterwarnings("ignore:weights= counts each row")
def test_unmasking_ignores_a_common_factor_of_the_weights(family):
    data = sample(100)
    data.loc[7, "y"] += 20
    plain, tiny, huge = (
        pmi.unmask(pmi.fit(FORMULA, data, family, weights=np.full(100, weight)), random_seed=0)
        for weight in (1, 0.01, 1000)
    )
    assert plain.flagged[0] == 7
    for other in (tiny, huge):
        np.testing.assert_allclose(other.deviate, plain.deviate, 1e-4)


def test_failed_refits_are_counted(tobit, monkeypatch):
    real, calls = simulation.refit_many, iter(range(10**6))
    monkeypatch.setattr(
        simulation,
        "refit_many",
        lambda *a, **k: [fit if next(calls) % 4 else None for fit in real(*a, **k)],
    )
    with pytest.warns(pmi.InfluenceWarning, match="10 of 40 simulated"):
        result = pmi.local_influence(tobit, cutoff="calibrated(n_sim=40)", random_seed=0)
    assert result.n_failed == 10
    assert result.p_value.min() == 1 / 31


def test_fragility_is_borne_out_by_a_fresh_fit(tobit, mroz):
    found = pmi.fragility(tobit, "youngkids", "significance")
    fresh = pmi.fit(MROZ, mroz.drop(found.cases), left=0)
    assert found.achieved
    assert fresh.summary().loc["youngkids", "p_value"] > 0.05
    np.testing.assert_allclose(found.fit.params, fresh.params, 1e-7)
    sturdy = pmi.fragility(tobit, "experience", max_share=0.01)
    assert not sturdy.achieved
    assert "No set of up to 1%" in repr(sturdy)


def test_comparison_and_the_cases_that_decide_it(tobit, mroz):
    heavy = pmi.fit(MROZ, mroz[::-1], "student_t", left=0)
    table = pmi.compare({"normal": tobit, "t": heavy})
    assert table["top_case"].to_dict() == {"t": 408, "normal": 349}
    assert list(table.index) == ["t", "normal"]
    result = pmi.comparison_influence(tobit, heavy)
    assert result.difference.sum() == pytest.approx(tobit.loglik - heavy.loglik)
    assert set(result.flagged) == set(MROZ_FLAGGED)
    assert (result.winner, result.confirmed) == ("b", True)
    rest = mroz.drop(result.flips)
    assert len(result.flips) < 12
    assert pmi.fit(MROZ, rest, left=0).aic < pmi.fit(MROZ, rest, "student_t", left=0).aic


def test_fits_of_other_rows_or_responses_are_not_compared(tobit, mroz):
    others = [tobit.without(1), pmi.fit(MROZ, mroz), pmi.fit("np.sqrt(wage) ~ age", mroz, left=0)]
    for other in others:
        with pytest.raises(pmi.InputError, match="not of the same"):
            pmi.compare({"a": tobit, "b": other})
        with pytest.raises(pmi.InputError, match="not of the same"):
            pmi.comparison_influence(tobit, other)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize("family", ["skew_normal", "power_exponential"])
def test_unmask_holds_its_level_where_a_shape_can_shorten_a_tail(family):
    share = reports.unmask_alarms(family, 60, False, 40)["flagged"]
    assert 40 * share <= stats.binom.ppf(0.99, 40, 0.05)
    data = verdicts.masked_data(np.random.default_rng(0))
    data.loc[:14, "y"] -= 5
    assert set(pmi.unmask(pmi.fit(verdicts.FORMULA, data, family), random_seed=0).flagged) >= {
        *range(15)
    }


@pytest.mark.slow
def test_the_reports_own_cutoff_holds_its_level():
    share = reports.false_alarms("normal", 30, False, 30)["flagged"]
    assert stats.binomtest(round(30 * share), 30, 0.05).pvalue > 0.005
