"""What a user does with a fit that has group terms, and what is refused."""

import json
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import FORMULA, assert_same_fit, grouped, words
from click.testing import CliRunner
from scipy import optimize, stats

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence.cli import main

SLEEP = "reaction ~ days + (days | subject)"


@pytest.fixture(scope="module")
def sleep():
    return pmi.fit(SLEEP, pmi.load_dataset("sleepstudy"))


@pytest.mark.filterwarnings("ignore:The maximum has")
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y~(1|s)+x", "y ~ x + (1 | s)"),
        ("y ~ (1 | s)", "y ~ 1 + (1 | s)"),
        ("y ~ x + (1 | s) - 1", "y ~ 0 + x + (1 | s)"),
        ("y ~ x + (x || s)", "y ~ x + (1 | s) + (0 + x | s)"),
        ("y ~ x + (1 + x | factor(s))", "y ~ x + (x | s)"),
        ("y ~ x + (x - 1 | `the group`)", "y ~ x + (0 + x | s)"),
        ("y ~ x + (1 | t/s)", "y ~ x + (1 | t) + (1 | both)"),
        ("y ~ . - z - g - t - w - both - `the group` + (1 | s)", "y ~ x + (1 | s)"),
        ("y ~ I((x > 0) | (z > 2)) + (1 | s)", "y ~ I(~((x <= 0) & (z <= 2))) + (1 | s)"),
    ],
)
def test_spellings(written, meant):
    data = grouped()
    data = data.assign(both=data["t"] + data["s"].astype(str), **{"the group": data["s"] + 0.5})
    fit = pmi.fit(written, data)
    assert fit.formula == written
    assert_same_fit(fit, pmi.fit(meant, data), 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | s", {}, "group term's brackets"),
        ("y ~ z * (1 | s)", {}, "must be added with a"),
        ("y ~ x - (1 | s)", {}, "must be added with a"),
        ("y ~ x + (1 | s + t)", {}, "For crossed groups"),
        ("y ~ x + (1 | )", {}, "Cannot read the group term"),
        ("y ~ x + (0 | s)", {}, "needs something that varies"),
        ("y ~ x + (1 | sx)", {}, "sx"),
        ("y ~ x + (1 | s) + (x | s)", {}, "in the formula twice"),
        ("y ~ x + (1 | one)", {}, "only one group"),
        ("y ~ x + (1 | name)", {}, "has one row, so under normal errors"),
        ("y ~ x + (1 | z)", {"family": "student_t"}, "a number that differs in every row"),
        ("y ~ x + (1 | s) + (1 | twin)", {}, "make the same groups"),
        ("y ~ x + (one | s)", {}, "a combination of the others"),
        ("y ~ x + (C(s) | t)", {}, "the limit is 10"),
        ("y ~ x + (1 | s)", {"family": "joint_normal"}, "takes no group effects"),
        ("y ~ x + (1 | s)", {"method": "em"}, "without group effects"),
        ("y ~ x + (1 | s)", {"restrictions": "sd[1|s] = 1"}, "sd"),
    ],
)
def test_refusals(formula, options, message):
    data = grouped().assign(one=1, name=lambda d: "n" + d.index.astype(str), twin=lambda d: -d["s"])
    with pytest.raises(pmi.InputError, match=message):
        pmi.fit(formula, data, **options)


def test_too_many_crossed_effects_are_refused():
    rng = np.random.default_rng(0)
    data = dict(zip("ab", rng.integers(3500, size=(2, 40_000))), y=rng.normal(size=40_000))
    with pytest.raises(pmi.InputError, match="The limit is 3,000"):
        pmi.fit("y ~ (1 | a) + (1 | b)", data)


@pytest.mark.parametrize("gap", [None, " "])
def test_a_missing_label_drops_its_row(gap):
    data = grouped()
    labels = data["s"].astype(float if gap is None else str).mask(data.index == 3, gap)
    with pytest.warns(pmi.InfluenceWarning, match="Left out 1 row with missing values in 's'"):
        fit = pmi.fit("y ~ x + (1 | s)", data.assign(s=labels))
    assert (fit.dropped, fit.effects.index[0]) == ([3], "1|s[0]")
    assert_same_fit(fit, pmi.fit(fit.formula, data.drop(3)))


def test_a_variance_at_zero_is_held():
    data = grouped()
    data["y"] -= data.groupby("s")["y"].transform("mean")
    with pytest.warns(pmi.InfluenceWarning, match=r"has sd\[1\|s\] at 0, and it is held"):
        fit = pmi.fit("y ~ 1 + (1 | s)", data)
    plain = pmi.fit("y ~ 1", data)
    assert fit.summary().iloc[-1][["estimate", "se", "note"]].tolist() == [0, 0, "held"]
    np.testing.assert_allclose(fit.se[:2], plain.se)
    curvatures = (pmi.local_influence(own).curvature for own in (fit, plain))
    np.testing.assert_allclose(*curvatures, 1e-5)
    assert not fit.effects.to_numpy().any()
    assert "held" in words(pmi.diagnose(fit, cutoff=9))
    assert pmi.fit(fit.formula, data, method="map").params["sd[1|s]"] > 0.05


def test_a_correlation_of_one_is_held():
    rng = np.random.default_rng(0)
    s, x = np.repeat(np.arange(12), 5), np.tile(np.arange(5.0), 12)
    # No group's own line departs from a multiple of 1 + x.
    errors = np.outer(rng.normal(size=12), [2, -1, -2, -1, 2]).ravel() / 4
    data = {"y": rng.normal(size=12)[s] * (1 + x) + errors, "x": x, "s": s}
    with pytest.warns(pmi.InfluenceWarning, match=r"has cor\[1,x\|s\] at 1, and it is held"):
        fit = pmi.fit("y ~ x + (x | s)", data)
    assert fit.summary().iloc[-1][["estimate", "se", "note"]].tolist() == [1, 0, "held"]
    assert fit.params["sd[1|s]"] == pytest.approx(fit.params["sd[x|s]"])
    assert np.isfinite(pmi.case_deletion(fit, method="exact", by="s").cook).all()


def test_the_mode_is_that_of_its_priors():
    data = grouped()
    priors = {"sd[x|s]": pm.HalfNormal.dist(0.3), "sd[1|s]": pm.Uniform.dist(0.1, 9)}
    priors |= {"sigma": pm.Exponential.dist(1.0), "Intercept": pm.Normal.dist(3, 1)}
    fit = pmi.fit("y ~ 1 + (x | s)", data, priors=priors, method="map")
    design, same = (
        np.column_stack([np.ones(84), data["x"]]),
        np.equal.outer(*[data["s"].values] * 2),
    )

    def loss(p):
        effects = np.outer(p[2:4], p[2:4]) * [[1, p[4]], [p[4], 1]]
        total = p[1] ** 2 * np.eye(84) + design @ effects @ design.T * same
        prior = -((p[0] - 3) ** 2) / 2 - p[1] - (p[3] / 0.3) ** 2 / 2 + np.log(1 - p[4] ** 2)
        return -stats.multivariate_normal.logpdf(data["y"] - p[0], cov=total) - prior

    np.testing.assert_allclose(optimize.approx_fprime(fit.params, loss, 1e-7), 0, atol=1e-4)
    step = fit.cov() @ (1e-3 / fit.se)
    bend = sum(loss((fit.params + own).values) for own in (step, -step)) - 2 * loss(
        fit.params.values
    )
    assert bend == pytest.approx(step @ np.linalg.solve(fit.cov(), step), rel=1e-3)


def test_predictions_for_known_new_and_missing_groups(sleep):
    rows = pd.DataFrame({"days": 2, "subject": [" s309", "new", None]})
    line, own = sleep.params[:2] @ [1, 2], sleep.effects["estimate"].filter(like="s309") @ [1, 2]
    np.testing.assert_allclose(sleep.predict(rows), [line + own, line, np.nan])
    np.testing.assert_allclose(sleep.predict(rows[["days"]], effects=False), line)
    with pytest.raises(pmi.InputError, match="or pass effects=False"):
        sleep.predict(rows[["days"]])


def test_simulations_draw_new_effects(sleep):
    p, draws = sleep.params, sleep.simulate(4000, random_seed=0).values
    assert np.cov(draws[:, 0], draws[:, 10])[0, 1] == pytest.approx(0, abs=80)
    assert draws[:, ::10].var() == pytest.approx(
        p["sigma"] ** 2 + p["sd[1|subject]"] ** 2, rel=0.03
    )


def test_refits_and_pickles(sleep):
    data = pmi.load_dataset("sleepstudy")
    gone = [*range(1, 11), 57]
    fewer = pickle.loads(pickle.dumps(sleep.without(gone)))
    assert_same_fit(fewer, pmi.fit(SLEEP, data.drop(gone)), 1e-6)
    assert len(fewer.effects) == 34
    exact = pmi.case_deletion(sleep, method="exact").estimates.sel(case=57)
    np.testing.assert_allclose(exact, pmi.fit(SLEEP, data.drop(57)).params, 1e-6)
    moved = [
        pmi.fit(SLEEP, data.assign(reaction=data["reaction"] + own * (data.index == 60)))
        for own in (0.01, -0.01)
    ]
    slope = (moved[0].predict() - moved[1].predict()).sel(case=60) / 0.02
    assert pmi.leverage(sleep).leverage.sel(case=60) == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.filterwarnings("ignore:A variance of 0")
def test_a_variance_at_zero_has_its_own_reference(sleep):
    data = pmi.load_dataset("orthodont")
    fit = pmi.fit("distance ~ age + (age | subject)", data)
    simpler = pmi.fit("distance ~ age + (1 | subject)", data)
    ratio = 2 * (fit.loglik - simpler.loglik)
    test = pmi.hypothesis_test(fit, "sd[age|subject] = 0")
    expected = [ratio, 2, stats.chi2.sf(ratio, [1, 2]).mean()]
    np.testing.assert_allclose(test.loc["likelihood_ratio"], expected)
    assert test["p_value"][1:].isna().all()
    ratio = 2 * (simpler.loglik - pmi.fit("distance ~ age", data).loglik)
    found = pmi.hypothesis_test(simpler, "2 * sd[1|subject] = 0")["p_value"].iloc[0]
    assert found == pytest.approx(stats.chi2.sf(ratio, 1) / 2, rel=1e-6, abs=0)
    for hypothesis in ("cor[1,days|subject] = 1", "sd[1|subject] = days, days = 0"):
        with pytest.raises(pmi.InputError, match="on the edge of its range"):
            pmi.hypothesis_test(sleep, hypothesis)
    apart = pmi.fit(SLEEP.replace("|", "||"), pmi.load_dataset("sleepstudy"))
    test = pmi.hypothesis_test(sleep, "cor[1,days|subject] = 0")["statistic"]
    assert test["likelihood_ratio"] == pytest.approx(2 * (sleep.loglik - apart.loglik), rel=1e-5)


@pytest.mark.slow
def test_the_other_diagnostics():
    data = grouped()
    data.loc[[7, 30], "y"] += [12, -14]
    fit, heavy = (pmi.fit(f"{FORMULA} + (1 | s)", data, own) for own in ("normal", "student_t"))
    assert pmi.compare({"normal": fit, "t": heavy}, by="s").index[0] == "t"
    assert pmi.comparison_influence(fit, heavy).confirmed
    profile = pmi.profile_shape(heavy, nu=[heavy.params["nu"], 30])
    assert profile["loglik"].iloc[0] == pytest.approx(heavy.loglik)
    band = pmi.envelope(fit, n_sim=30, random_seed=0)
    assert abs(band.center.std() - 1) < 0.1
    found = pmi.fragility(fit, "z", "significance")
    after = fit.without(found.cases).summary()["p_value"]["z"]
    assert (after < 0.05) != (fit.summary()["p_value"]["z"] < 0.05)
    for call in (pmi.unmask, pmi.prediction_influence, lambda f: pmi.leverage(f, objective="q")):
        with pytest.raises(pmi.InputError, match="effects|through its group"):
            call(fit)


@pytest.mark.slow
def test_the_report_names_the_row_the_group_and_the_law(tmp_path):
    data = grouped(16, 8, heavy=False).assign(s=lambda d: "=g" + d["s"].astype(str))
    data["y"] = data["z"] + np.random.default_rng(3).normal(size=128) + 12.0 * (data["s"] == "=g3")
    data.loc[40, "y"] -= 9
    data.to_csv(tmp_path / "in.csv", index=False)
    command = ["diagnose", str(tmp_path / "in.csv"), "y ~ z + (1 | s)", "--json"]
    outputs = ["--csv", str(tmp_path / "out.csv"), "--html", str(tmp_path / "out.html")]
    found = json.loads(CliRunner().invoke(main, command + outputs).stdout)
    assert (found["flagged"][0], found["groups"]["s"]["flagged"][0]) == (41, "=g3")
    assert found["alternatives"]["student_t"]["bic"] < -2 * found["loglik"] + 4 * np.log(128)
    table = pd.read_csv(tmp_path / "out.csv")
    assert (table["group[s]"] == "'" + data["s"]).all()
    assert table["flagged[s]"][data["s"] == "=g3"].all()
    assert "The top groups by s" in (tmp_path / "out.html").read_text()
    by_t = json.loads(CliRunner().invoke(main, [*command, "--by", "t", "--cutoff", "9"]).stdout)
    assert {own["case"] for own in by_t["top_cases"]} <= set("pqrst")

    report = pmi.diagnose(pmi.fit("y ~ z + (1 | s)", data), cutoff=9)
    report.to_datatree().to_netcdf(tmp_path / "report.nc")
    for name, own in (("a", report), ("b", pmi.read_report(tmp_path / "report.nc"))):
        own.to_csv(tmp_path / name)
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(Pareto k|R-hat)")
def test_the_posterior(sleep):
    idata = sleep.sample(500, chains=2, cores=1, random_seed=1)
    assert not idata["sample_stats"]["diverging"].any()
    means = idata["posterior"]["days|subject"].mean(["chain", "draw"])
    np.testing.assert_allclose(means, sleep.effects["estimate"][18:], atol=1.5)
    groups = pmi.posterior_influence(idata, sleep, by="subject")
    assert groups.curvature.idxmax() == "s332"
    objective = fitted_of(sleep).objective
    draws = np.column_stack(
        [idata["posterior"][name].values.ravel() for name in sleep.params.index]
    )
    points, rest = objective.points(draws), np.tile(np.arange(180) >= 10, (len(draws), 1))
    first = objective.values(points) - objective.values(points, 1.0 * rest)
    assert groups.curvature[0] == pytest.approx(2 * first.var(ddof=1))
