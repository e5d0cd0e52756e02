"""Groups leave the posterior with their effects, against normal posteriors in closed form."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import words
from exact_posteriors import SHAPE
from scipy import linalg, stats

import pminfluence as pmi

N = 96
ROWS = np.arange(N)
CLASS, SCHOOL, RATER = ROWS // 4, ROWS // 12, ROWS % 6
X = np.random.default_rng(0).normal(size=N)
COORDS = {"school": list("ABCDEFGH"), "class": range(24), "rater": range(6)}


@pytest.fixture(autouse=True)
def no_quadrature(monkeypatch):
    monkeypatch.setattr("pminfluence._models.integrated.integrated", None)


class Linear:
    """y = design · θ + a standard normal error, under a normal prior with that covariance."""

    def __init__(self, design, prior, shift=0.0):
        self.design, self.prior, rng = design, prior, np.random.default_rng(1)
        self.y = design[:, 2:] @ rng.multivariate_normal(0 * prior[0], prior)[2:] + shift
        self.y += rng.normal(size=N)
        self.theta = rng.multivariate_normal(*self.exact(), SHAPE)
        self.sd = np.sqrt(np.diag(self.exact()[1]))

    def exact(self, gone=ROWS < 0):
        design = self.design[~gone]
        cov = np.linalg.inv(design.T @ design + np.linalg.inv(self.prior))
        return cov @ design.T @ self.y[~gone], cov

    def idata(self, **effects):
        """Each effect is given as its dimension, its first place in θ, and a divisor."""
        drawn = {name: (("chain", "draw"), self.theta[..., j]) for j, name in enumerate("ab")}
        for name, (dim, first, divisor) in effects.items():
            values = self.theta[..., first : first + len(COORDS[dim])] / divisor
            drawn[name] = ("chain", "draw", dim), values
        return xr.DataTree.from_dict({"posterior": xr.Dataset(drawn, COORDS)})

    def assert_moves(self, result, members, columns):
        means = np.array([self.exact(members == j)[0] for j in range(members.max() + 1)])
        exact = ((self.exact()[0] - means) / self.sd)[:, columns]
        errors = result.dfbetas.values - exact
        assert np.all(np.abs(errors) < np.maximum(0.15, 0.05 * np.abs(exact)))
        assert np.mean(np.abs(errors) < 2 * result.mcse.values) > 0.8


def marks(codes):
    return np.eye(codes.max() + 1)[codes]


def fixed_part():
    return pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * X


def crossed(shift=0.0):
    design = np.c_[np.ones(N), X, marks(SCHOOL), marks(RATER)]
    known = Linear(design, np.diag([25, 25, *[4] * 8, *[1] * 6]), shift)
    with pm.Model(coords=COORDS) as model:
        level = pm.Normal("level", 0, 2, dims="school")
        leniency = pm.Normal("leniency", 0, 1, dims="rater")
        pm.Normal("y", fixed_part() + level[SCHOOL] + leniency[RATER], 1, observed=known.y)
    return known, model, known.idata(level=("school", 2, 1), leniency=("rater", 10, 1))


def test_most_crossed_groups_have_usable_weights():
    known, model, idata = crossed()
    report = pmi.diagnose(model, idata, integrate=["level", "leniency"], at_mode=False)
    for name, members in {"school": SCHOOL, "rater": RATER}.items():
        known.assert_moves(report.groups[name].deletion, members, [0, 1])
        assert np.mean(report.groups[name].deletion.pareto_k < 0.7) > 0.8
    known.assert_moves(report.deletion, ROWS, [0, 1])


def test_a_groups_own_effect_returns_to_its_prior():
    known, model, idata = crossed()
    result = pmi.posterior_deletion(
        idata, model, by=SCHOOL, integrate=["level"], quantities=["a", "level"], random_seed=1
    )
    known.assert_moves(result, SCHOOL, [0, *range(2, 10)])
    np.testing.assert_allclose(np.diag(result.sd[:, 1:]), 2, 0.08)
    np.testing.assert_allclose(np.diag(result.high[:, 1:]), 1.96 * 2, 0.1)


def test_a_groups_p_value_is_its_distance_with_the_effects_integrated_out():
    known, model, idata = crossed(9.0 * (SCHOOL == 2))
    schools = pmi.diagnose(model, idata, integrate=["level"], at_mode=False).groups["school"]
    assert schools.flagged == ["C"]
    gone = SCHOOL == 2
    mean, cov = known.exact(gone)
    totals = known.design[gone].mean(axis=0)
    score = (known.y[gone].mean() - totals @ mean) / np.sqrt(totals @ cov @ totals + 1 / 12)
    ratio = schools.table.loc["C", "p_value"] / (16 * stats.chi2.sf(score**2, 1))
    assert 0.5 < ratio < 3


def test_centred_classes_leave_with_their_school():
    within = marks(np.arange(24) // 3)
    effects = np.block(
        [[4 * np.eye(8), 4 * within.T], [4 * within, 4 * within @ within.T + np.eye(24)]]
    )
    design = np.c_[np.ones(N), X, np.zeros((N, 8)), marks(CLASS)]
    known = Linear(design, linalg.block_diag(25 * np.eye(2), effects))
    with pm.Model(coords=COORDS) as model:
        level = pm.Normal("level", 0, 2, dims="school")
        own = pm.Normal("own", level[np.arange(24) // 3], 1, dims="class")
        pm.Normal("y", fixed_part() + own[CLASS], 1, observed=known.y)
    idata = known.idata(level=("school", 2, 1), own=("class", 10, 1))
    report = pmi.diagnose(model, idata, integrate=["level", "own"], at_mode=False)
    for name, members in {"school": SCHOOL, "class": CLASS}.items():
        known.assert_moves(report.groups[name].deletion, members, [0, 1])
        assert report.groups[name].deletion.pareto_k.median() < 0.5


@pytest.mark.parametrize("by_matrix", [False, True])
def test_a_row_of_two_groups_goes_with_either(by_matrix, tmp_path):
    home, away = SCHOOL, (SCHOOL + 1 + ROWS % 7) % 8
    contrasts = marks(home) - marks(away)
    known = Linear(np.c_[np.ones(N), X, contrasts], np.diag([25, 25, *[4] * 8]))
    with pm.Model(coords=COORDS) as model:
        skill = pm.Normal("skill", 0, 2, dims="school")
        gap = contrasts @ skill if by_matrix else skill[home] - skill[away]
        pm.Normal("y", fixed_part() + gap, 1, observed=known.y)
    idata = known.idata(skill=("school", 2, 1))
    report = pmi.diagnose(model, idata, integrate=["skill"], at_mode=False)
    games = (home == 2) | (away == 2)
    report.to_datatree().to_netcdf(tmp_path / "report.nc")
    for own in (report, pmi.read_report(tmp_path / "report.nc")):
        np.testing.assert_array_equal(own.groups["school"].rows_of("C"), games)
        own.to_csv(tmp_path / "report.csv")
        assert "All groups by school" in own.to_html()
    found = report.groups["school"].deletion.estimates.sel(case="C")
    assert np.abs((found - known.exact(games)[0][:2]) / known.sd[:2]).max() < 0.15


def test_a_dimension_that_two_responses_share():
    """Each person has a baseline with a fixed prior, which belongs to that person."""
    person, is_second = ROWS % 48, 1.0 * (ROWS >= 48)
    known = Linear(np.c_[np.ones(N), is_second, marks(person)], np.diag([25, 25, *[9] * 48]))
    with pm.Model(coords={"person": range(48)}) as model:
        base = pm.Normal("a", 0, 5) + pm.Normal("base", 0, 3, dims="person")
        pm.Normal("before", base, 1, observed=known.y[:48], dims="person")
        pm.Normal("after", base + pm.Normal("b", 0, 5), 1, observed=known.y[48:], dims="person")
    drawn = known.idata()["posterior"].to_dataset()
    drawn["base"] = ("chain", "draw", "person"), known.theta[..., 2:]
    report = pmi.diagnose(model, drawn, at_mode=False)
    assert report.deletion.estimates["param"].values.tolist() == ["a", "b"]
    known.assert_moves(report.groups["person"].deletion, person, [0, 1])
    deletion = pmi.case_deletion(pmi.fit_model(model), by="person", method="exact")
    np.testing.assert_allclose(
        deletion.estimates.sel(case=7, param="b"), known.exact(person == 7)[0][1]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ h + (h | g)", "gaussian"), ("c ~ (1 | g)", "categorical")]
)
def test_bambis_effects_of_two_dimensions(formula, family):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"g": SCHOOL, "h": np.tile(list("uvw"), 32), "c": rng.choice(list("pqr"), N)}
    )
    data["y"] = rng.normal(size=8)[SCHOOL] + rng.normal(size=N) + 9 * (ROWS == 20)
    model = bmb.Model(formula, data, family=family)
    idata = model.fit(400, tune=400, chains=2, cores=1, random_seed=1, progressbar=False)
    report = pmi.diagnose(model, idata, at_mode=False)
    assert report.groups["g"].table.index.tolist() == list(range(8))
    assert "may not be this model's" not in words(report)
    assert family == "categorical" or report.drivers[0] == 20
