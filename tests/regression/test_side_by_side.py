"""Simulated data sets that share kernel calls get the numbers that each gets alone."""

import numpy as np
import pytest
from cases import FAMILIES, FORMULA, JOINT, censored, sample

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence._fitting.search import refit, refit_many

EXTRAS = {"restrictions": "z = -0.5", "scale_by": "g", "precision": "p", "method": "map"}


def simulations(fit, count):
    estimate, rng = fitted_of(fit).estimate, np.random.default_rng(0)
    return estimate, [estimate.objective.simulate(estimate.point, rng) for _ in range(count)]


def assert_same_derivatives(estimate, drawn):
    moves = np.random.default_rng(1).normal(0, 0.05, (len(drawn), len(estimate.point)))
    points = estimate.point + moves * ~estimate.held
    together = estimate.objective.side_by_side(drawn, points)
    for i, own in enumerate(drawn):
        for found, alone in zip(together, own.derivatives(points[i, None])):
            np.testing.assert_allclose(found[i], alone[0], rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("extras", [{}, EXTRAS], ids=["plain", "with every option"])
@pytest.mark.parametrize("family", [*FAMILIES, *JOINT])
def test_derivatives(family, extras):
    data, options = censored(sample(150), "none" if family in JOINT else "mixed")
    data = data.assign(p=np.resize([1, 2, 0.5], 150), w=np.resize([1, 2, 1, 1, 0], 150))
    if extras and family not in JOINT:
        options["weights"] = "w"
    estimate, drawn = simulations(pmi.fit(FORMULA, data, family, **options, **extras), 5)
    assert_same_derivatives(estimate, drawn)
    assert_same_derivatives(estimate, drawn[:1])


@pytest.mark.parametrize("family", ["normal", "student_t(nu=4)"])
def test_a_kind_of_censoring_that_only_some_data_sets_have(family):
    data = sample(30, heavy=False)
    low, high = data["y"].quantile([0.02, 0.98])
    estimate, drawn = simulations(pmi.fit(FORMULA, data, family, left=low, right=high), 25)
    assert len({frozenset(own.response.counts) for own in drawn}) == 4
    assert_same_derivatives(estimate, drawn)


@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize(
    ("family", "share"), [("normal", 0.8), ("student_t", 0.3), ("skew_normal", 0.3)]
)
def test_refits_end_or_fail_as_they_do_alone(family, share):
    data = sample(25)
    fit = pmi.fit(FORMULA, data, family, left=data["y"].quantile(share))
    estimate, drawn = simulations(fit, 25)
    with np.errstate(all="ignore"):
        pairs = list(
            zip(
                refit_many(estimate, estimate.objective, simulated=drawn),
                [refit(estimate, own) for own in drawn],
            )
        )
    assert [found is None for found, _ in pairs] == [alone is None for _, alone in pairs]
    ended = [pair for pair in pairs if pair[0]]
    assert ended
    for found, alone in ended:
        np.testing.assert_array_equal(found.held, alone.held)
        np.testing.assert_allclose(found.point, alone.point, atol=1e-6)
