"""The integrated likelihood of a formula's group terms, against computations that share nothing."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import FAMILIES, FORMULA, REFERENCE, censored, grouped
from scipy import special, stats

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence._latent import blocks, integrals

pytestmark = pytest.mark.filterwarnings("ignore:weights= counts each row")


def assert_close(found, expected, tolerance):
    expected = np.asarray(expected)
    np.testing.assert_allclose(found, expected, tolerance, tolerance * np.abs(expected).max() / 100)


@pytest.mark.parametrize("name", ["sleepstudy", "penicillin", "orthodont_t", "orthodont_censored"])
def test_references(name):
    folder, tolerance = REFERENCE / "mixed", 1e-3 if "orthodont" in name else 1e-4
    spec, rows = (
        json.loads((folder / f"{name}.json").read_text()),
        pd.read_csv(folder / f"{name}.csv"),
    )
    own = folder / f"{name}.data.csv"
    fit = pmi.fit(
        data=pd.read_csv(own) if own.exists() else pmi.load_dataset(spec["data"]), **spec["fit"]
    )
    assert list(fit.params.index) == list(spec["params"])
    assert fit.loglik == pytest.approx(spec["loglik"], abs=1e-5)
    assert_close(fit.params, pd.Series(spec["params"]), tolerance)
    assert_close(fit.se, pd.Series(spec["se"]), tolerance)
    assert_close(fit.case_loglik, rows["loglik"], tolerance)
    assert_close(pmi.local_influence(fit).curvature, rows["curvature"], tolerance)
    for by in fitted_of(fit).groupings():
        groups = pd.read_csv(folder / f"{name}.{by}.csv", index_col=0)
        curvature = pmi.local_influence(fit, by=by).curvature.to_pandas()
        assert_close(curvature[groups.index], groups["curvature"], tolerance)
        without = pmi.case_deletion(fit, method="exact", by=by).estimates.to_pandas()
        for param, values in groups.filter(like="without.").items():
            gaps = without.loc[groups.index, (param := param.removeprefix("without."))] - values
            assert np.abs(gaps).max() < 10 * tolerance * fit.se[param]


def dense(fit, data, params):
    """The mean, the errors' variances, and the effects' design and covariance, from the names."""
    mean = params["Intercept"] + params["x"] * data["x"] + params["z"] * data["z"]
    errors = params.get("sigma") or params[[f"sigma[{g}]" for g in data["g"]]].to_numpy()
    parts = fit.effects.index.str.extract(r"(.*)\|(.*)\[(.*)\]").to_numpy()
    table = data.assign(**{"1": 1.0, "t:s": data["t"] + ":" + data["s"].astype(str)})
    design = np.transpose([table[a] * (table[g].astype(str) == level) for a, g, level in parts])
    covariance = [
        [
            params[f"sd[{a}|{g}]"]
            * params[f"sd[{b}|{h}]"]
            * (a == b or params.get(f"cor[{a},{b}|{g}]", params.get(f"cor[{b},{a}|{g}]", 0.0)))
            if (g, i) == (h, j)
            else 0.0
            for b, h, j in parts
        ]
        for a, g, i in parts
    ]
    return mean.to_numpy(), errors**2 / data["w"].to_numpy(), design, np.array(covariance)


FORMS = [
    "(x | s)",
    "(x + z || s)",
    "(x + z | s)",
    "(x | s) + (1 | t)",
    "(1 | t/s)",
    "(x | t) + (1 | s)",
]


@pytest.mark.filterwarnings("ignore:The maximum has")
@pytest.mark.parametrize("held_as", ["usual", "pieces", "sparse"])
@pytest.mark.parametrize("terms", FORMS)
def test_normal_errors_are_dense_algebra(terms, held_as, monkeypatch):
    if held_as != "usual":
        monkeypatch.setattr(integrals, "_ROW_NODES", 100)
        monkeypatch.setattr(integrals, "_WIDE_EFFECTS", 15)
    if held_as == "sparse":
        monkeypatch.setattr(integrals, "NARROW", 4)
        monkeypatch.setattr(blocks, "NARROW", 4)
        monkeypatch.setattr(blocks, "_DENSE_WORK", 0)
    data = grouped(8, 12, heavy=False)
    fit = pmi.fit(f"{FORMULA} + {terms}", data, precision="w", scale_by="g")
    y, everything = data["y"].to_numpy(), np.ones(len(data), bool)

    def loglik(params, rows=everything):
        mean, errors, design, effects = dense(fit, data, params)
        total = (np.diag(errors) + design @ effects @ design.T)[rows][:, rows]
        return stats.multivariate_normal.logpdf(y[rows], mean[rows], total)

    assert fit.loglik == pytest.approx(loglik(fit.params), abs=1e-9)
    if (fit.se > 0).all():
        step = fit.cov() @ (1e-3 * np.resize([1, -1, 2], len(fit.se)) / fit.se)
        up, down = loglik(fit.params + step), loglik(fit.params - step)
        assert abs(up - down) < 1e-6
        square = step @ np.linalg.solve(fit.cov(), step)
        assert 2 * fit.loglik - up - down == pytest.approx(square, rel=1e-3)

    mean, errors, design, effects = dense(fit, data, fit.params)
    inverse = np.linalg.inv(np.diag(errors) + design @ effects @ design.T)
    pulls, gain = inverse @ (y - mean), effects @ design.T
    assert_close(fit.effects["estimate"], gain @ pulls, 1e-7)
    assert_close(fit.effects["se"] ** 2, np.diag(effects - gain @ inverse @ gain.T), 1e-7)
    assert_close(fit.predict(), mean + design @ gain @ pulls, 1e-8)
    assert_close(fit.predict(data), fit.predict(), 1e-10)
    assert_close(fit.predict(effects=False), mean, 1e-10)

    deleted = pulls / np.sqrt(np.diag(inverse))
    assert_close(fit.case_loglik, stats.norm.logpdf(deleted) + np.log(np.diag(inverse)) / 2, 1e-8)
    assert_close(pmi.residuals(fit).residual, deleted, 1e-6)
    assert_close(pmi.residuals(fit, "mahalanobis").residual, deleted**2, 1e-7)
    x = np.column_stack([np.ones(len(y)), data["x"], data["z"]])
    left = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    assert_close(pmi.residuals(fit, "standardized").residual, pulls / np.sqrt(np.diag(left)), 1e-5)

    objective, point = fitted_of(fit).objective, fitted_of(fit).estimate.point
    for by in ("s", "t", "g"):
        codes = pd.factorize(data[by])[0]
        expected = [fit.loglik - loglik(fit.params, codes != own) for own in range(codes.max() + 1)]
        assert_close(objective.by_clusters(codes).case_logliks(point[None])[0], expected, 1e-8)


@pytest.mark.parametrize("censoring", ["none", "mixed"])
def test_heavy_tails_are_the_brute_force_integral(censoring):
    data = grouped(10, 4)
    data.loc[5, "y"] += 25
    data, options = censored(data, censoring)
    fit = pmi.fit(f"{FORMULA} + (1 | s)", data, "student_t(nu=3)", **options)
    p, kinds = fit.params, data.get("kind", pd.Series("none", data.index)).to_numpy()[:, None]
    effects = np.linspace(-12, 12, 6001) * p["sd[1|s]"]
    z = ((data["y"] - fit.predict(effects=False)).to_numpy()[:, None] - effects) / p["sigma"]
    law = stats.t(3)
    ranges = [law.cdf(z), law.sf(z), law.cdf(z + 1 / p["sigma"]) - law.cdf(z)]
    terms = np.select(
        [kinds == k for k in ("left", "right", "interval")], ranges, law.pdf(z) / p["sigma"]
    )
    prior = stats.norm.pdf(effects, 0, p["sd[1|s]"]) * (effects[1] - effects[0])
    groups = pd.DataFrame(terms).groupby(data["s"]).prod().to_numpy() * prior
    assert fit.loglik == pytest.approx(np.log(groups.sum(axis=1)).sum(), abs=1e-6)
    means = groups @ effects / groups.sum(axis=1)
    assert_close(fit.effects["estimate"], means, 1e-5)
    assert_close(fit.effects["se"] ** 2, groups @ effects**2 / groups.sum(axis=1) - means**2, 1e-4)
    others = groups[data["s"]] / terms
    others /= others.sum(axis=1, keepdims=True)
    assert_close(fit.case_loglik, np.log(np.sum(others * terms, axis=1)), 1e-6)
    seen = kinds[:, 0] == "none"
    deviates = special.ndtri(np.sum(others * law.cdf(z), axis=1))
    assert_close(pmi.residuals(fit, random_seed=0).residual[seen], deviates[seen], 1e-4)
    weights = np.sum(groups[data["s"]] * 4 / (3 + z**2), axis=1) / groups[data["s"]].sum(axis=1)
    assert_close(fit.em_weights[seen], weights[seen], 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (shape|slant|maximum has)")
@pytest.mark.parametrize("family", FAMILIES)
def test_the_pymc_model_is_the_same_fit(family):
    data, options = censored(grouped(12, 8), "left" if family in ("normal", "logistic") else "none")
    terms = "(x | s)" if family == "normal" else "(1 | s)"
    fit = pmi.fit(f"{FORMULA} + {terms}", data, family, **options)
    again = pmi.fit_model(fit.model, method="ml", integrate="auto")
    names = fit.params.index.intersection(again.params.index)
    assert len(names) >= fit.n_params - 1
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert (np.abs(again.params[names] - fit.params[names]) <= 1e-3 * fit.se[names]).all()
    for by in (None, data["s"].to_numpy()):
        expected = pmi.local_influence(fit, by=by).curvature
        assert_close(pmi.local_influence(again, by=by).curvature, expected, 1e-3)


@pytest.mark.filterwarnings("ignore:With crossed, nested")
def test_laplaces_method_is_the_same_held_dense_or_sparse(monkeypatch):
    data, options = censored(grouped(8, 10, heavy=False), "left")
    formula = f"{FORMULA} + (x | s) + (1 | t)"
    with pytest.warns(pmi.InfluenceWarning, match="Laplace's approximation"):
        fit = pmi.fit(formula, data, **options)
    monkeypatch.setattr(blocks, "_DENSE_WORK", 0)
    sparse = pmi.fit(formula, data, **options)
    assert fitted_of(sparse).objective.pieces[0].is_sparse
    assert sparse.loglik == pytest.approx(fit.loglik, abs=1e-8)
    assert_close(sparse.params, fit.params, 1e-5)
    assert_close(sparse.effects, fit.effects, 1e-4)
    assert_close(sparse.case_loglik, fit.case_loglik, 1e-4)
    assert_close(pmi.leverage(sparse).leverage, pmi.leverage(fit).leverage, 1e-3)


def test_an_interpolated_kernel_is_the_kernel():
    data, options = censored(grouped(), "mixed")
    fit = pmi.fit(f"{FORMULA} + (1 | s)", data, "skew_t(alpha=5, nu=3)", scale_by="g", **options)
    rows, point = fitted_of(fit).objective.rows, fitted_of(fit).estimate.point[None]
    shifts = np.random.default_rng(0).standard_t(2, (1, 1000, len(data)))
    direct = np.concatenate([rows.at(point, own[None, None], 2) for own in shifts[0, :40]], axis=2)
    np.testing.assert_allclose(rows.at(point, shifts, 2)[:, :, :40], direct, 1e-7, 1e-8)


@pytest.mark.parametrize("family", ["normal", "student_t(nu=4)"])
def test_groups_far_wider_than_their_errors(family):
    data = grouped(heavy=False)
    data["y"] = (
        1e3 * np.random.default_rng(0).normal(size=14)[data["s"]] + data["z"] + data["y"] / 3
    )
    fit = pmi.fit("y ~ z + (1 | s)", data, family)
    within = pmi.fit("y ~ z + C(s)", data, family)
    assert fit.params["z"] == pytest.approx(within.params["z"], abs=0.2 * within.se["z"])
    means = data.groupby("s")["y"].mean()
    assert fit.params["sd[1|s]"] == pytest.approx(means.std(ddof=0), rel=1e-3)
    assert fit.se["sd[1|s]"] == pytest.approx(means.std(ddof=0) / np.sqrt(28), rel=1e-2)


def test_units_and_origins_dont_matter():
    data = grouped()
    fit = pmi.fit(f"{FORMULA} + (x | s)", data)
    moved = pmi.fit(
        f"{FORMULA} + (x | s)", data.assign(x=2000 + data["x"], y=1e6 * data["y"] + 1e9)
    )
    assert moved.loglik == pytest.approx(fit.loglik - len(data) * np.log(1e6), abs=1e-7)
    assert moved.se["sd[x|s]"] == pytest.approx(1e6 * fit.se["sd[x|s]"])
    assert_close(pmi.local_influence(moved).curvature, pmi.local_influence(fit).curvature, 1e-5)


def test_weights_count_rows():
    data = grouped().assign(w=np.resize([1, 2, 0, 3, 1], 84))
    fit = pmi.fit(f"{FORMULA} + (x | s)", data, weights="w")
    repeated = pmi.fit(fit.formula, data.loc[data.index.repeat(data["w"])].reset_index())
    assert fit.loglik == pytest.approx(repeated.loglik)
    assert_close(fit.se, repeated.se, 1e-6)
    assert_close(fit.cov("sandwich"), repeated.cov("sandwich"), 1e-6)


def test_the_sandwich_takes_whole_groups():
    data = grouped()
    fit = pmi.fit(f"{FORMULA} + (1 | s)", data)
    p, x, scores = fit.params, np.column_stack([np.ones(84), data["x"], data["z"]]), []
    for rows in data.groupby("s").indices.values():
        inverse = np.linalg.inv(p["sigma"] ** 2 * np.eye(len(rows)) + p["sd[1|s]"] ** 2)
        scores.append(x[rows].T @ inverse @ (data["y"].to_numpy()[rows] - x[rows] @ p[:3]))
    assert_close(np.linalg.inv(fit.cov("empirical"))[:3, :3], np.transpose(scores) @ scores, 1e-7)
    with pytest.raises(pmi.InputError, match="1 independent part"):
        pmi.fit(f"{FORMULA} + (1 | s) + (1 | t)", data).cov("sandwich")
