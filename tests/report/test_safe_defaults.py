"""A plain call passes on no private data, runs no code, destroys no file and misnames no row."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from click.testing import CliRunner
from exact_posteriors import KnownScale, Studies, line

import pminfluence as pmi
from pminfluence._data import formula as grammar
from pminfluence.cli import main

FIXED = {"cutoff": 1.0, "random_seed": 0}


@pytest.fixture
def patients():
    """Sorted by x, so that the record number rises with it. Row 7 is far off."""
    x, y = line(slope=2)
    x, y = np.sort(x), y[np.argsort(x)] + 12 * (np.arange(40) == 7)
    private = {"record": 77_700_001 + 3 * np.arange(40), "ward": ["Amberside", "Birchfield"] * 20}
    return pd.DataFrame({"x": x, "y": y, **private})


def run(*arguments):
    return CliRunner().invoke(main, ["diagnose", *map(str, arguments)], catch_exceptions=False)


def everything(report):
    stored = [node.to_dataset().to_dict() for node in report.to_datatree().subtree]
    return f"{report.to_html()} {report.to_json()} {report.details()} {stored}"


def reports(kind, data, **options):
    known = KnownScale(data["x"].to_numpy(), data["y"].to_numpy())
    if kind == "bambi":
        bambi = pytest.importorskip("bambi")

        return pmi.diagnose(bambi.Model("y ~ x", data), **options)
    known.idata["observed_data"] = xr.Dataset({"y": ("y_dim_0", known.y)})
    given = {"fit": [pmi.fit("y ~ x", data)], "model": [known.model, known.idata]}
    data = None if kind == "fit" else data
    return pmi.diagnose(*given.get(kind, [known.idata]), data=data, **options)


@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize("kind", ["fit", "model", "bambi", "draws"])
def test_outputs_hold_only_the_columns_used_or_asked_for(kind, patients):
    text = everything(reports(kind, patients, **FIXED))
    assert f"{patients['y'][7]:.4f}"[:-1] in text
    assert not re.search("Birchfield|7770002|77,700,02", text)
    text = everything(reports(kind, patients, columns=["ward"], **FIXED))
    assert "Birchfield" in text
    assert "7770002" not in text


def test_a_lead_names_its_value_only_if_that_is_asked_for():
    x, y = line(200)
    is_odd = np.isin(np.arange(200), [3, 90, 140])
    data = pd.DataFrame({"x": x, "y": y + 9 * is_odd, "test": np.where(is_odd, "positive", "no")})
    plain, asked = (pmi.diagnose(pmi.fit("y ~ x", data), columns=c, **FIXED) for c in ([], "test"))
    assert "test is alike" in " ".join(plain.details().split())
    assert "positive" not in everything(plain)
    assert "positive" in asked.details()


def test_the_command_keeps_neither_the_folder_nor_what_its_warnings_quote(patients, tmp_path):
    (folder := tmp_path / "embargo").mkdir()
    text = patients.assign(ward="Zoë Müller").to_csv(index=False) + "Checked by Dr Quill\n"
    (folder / "visits.csv").write_text(text, encoding="utf-8")
    done = run(folder / "visits.csv", "y ~ x", "--cutoff", 1, "--netcdf", tmp_path / "out.nc")
    assert "Quill" in done.stderr
    stored = everything(pmi.read_report(tmp_path / "out.nc"))
    assert "visits.csv" in stored
    assert "Left out 1 line" in stored
    assert not re.search("embargo|Quill|Zo[ë\\\\]", stored)


@pytest.mark.parametrize(
    "arguments",
    [
        ["y ~ I(open('made', 'w').close() or x)"],
        ["y ~ {x.to_csv('made') or x}"],
        ["I(np.savetxt('made', y) or y) ~ x"],
        ["y ~ x + (I(x.to_csv('made') or x) | ward)"],
        ["y ~ x + offset([open('made', 'w') and 1 for i in x])"],
        ["y ~ I((lambda: x.to_csv('made') or x)())"],
        ["y ~ I(`open`('made', 'w') and x)"],
        ["y ~ x", "--left", "center(x, '\") or open(chr(109), chr(119)) or (\"')"],
        ["y ~ x", "--left", "(x.to_csv('made') or x)"],
        ["y ~ x", "--weights", "abs(x.to_csv('made') or x)"],
    ],
)
def test_the_command_runs_no_code(arguments, patients, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    patients.to_csv("data.csv", index=False)
    done = run("data.csv", *arguments)
    assert (done.exit_code, [path.name for path in tmp_path.iterdir()]) == (2, ["data.csv"])
    assert "doesn't run" in done.stderr


@pytest.mark.parametrize(
    "formula",
    [
        "np.sqrt(wage) ~ age + I(age^2) + log(education, 2) + I(experience - experience.mean())",
        "sqrt(wage) ~ poly(age, 2) + factor(youngkids > 0) + offset(pmin(education, 12) / 10)",
        "wage ~ bs(age, df=4) + C(cut(education, c(0, 11, 12, 20)), contr.sum)",
        "wage / education ~ ifelse(age > 40, 1, 0) + scale(experience)",
    ],
)
def test_the_command_fits_a_listed_formula_as_python_does(formula, mroz):
    found = json.loads(run("mroz", formula, "--cutoff", 1e9, "--json").stdout)
    assert found["params"] == pytest.approx(pmi.fit(formula, mroz).params.to_dict())


def test_the_manual_lists_the_vocabulary():
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    section = page.partition("## What a formula may hold")[2].partition("\n## ")[0]
    listed = set(re.findall(r"`\.?([\w.]+)`", section))
    assert {*grammar.FUNCTIONS, *grammar.CONSTANTS, *grammar.METHODS} <= listed


@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize("writer", ["to_netcdf", "to_html", "to_csv"])
def test_no_output_replaces_draws_or_the_data(writer, patients, tmp_path):
    KnownScale(*line()).idata.to_netcdf(tmp_path / "draws.nc")
    patients.to_csv(tmp_path / "data.csv", sep=";")
    write = getattr(pmi.diagnose(pmi.fit("y ~ x", patients), **FIXED), writer)
    for path in tmp_path / "draws.nc", tmp_path / "data.csv":
        before = path.read_bytes()
        with pytest.raises(pmi.InputError, match="would be lost"):
            write(path)
        assert path.read_bytes() == before
    for _ in range(2):
        write(tmp_path / "report")


@pytest.mark.parametrize("keeps_index", [True, False])
@pytest.mark.parametrize("column", ["x", "income", "centred", "name"])
def test_a_frame_in_another_order_is_refused(column, keeps_index):
    x, y = line()
    known = KnownScale(x, y)
    values = {"x": x, "income": np.exp(y), "centred": 3 * x + 50, "name": list(map(str, y))}
    frame = pd.DataFrame({column: values[column]})
    pmi.posterior_influence(known.idata, known.model, data=frame)
    if keeps_index or column != "name":
        with pytest.raises(pmi.InputError, match="order"):
            other = frame.sort_values(column, ignore_index=not keeps_index)
            pmi.posterior_influence(known.idata, known.model, data=other)


def test_a_model_of_sorted_rows_takes_their_frame():
    frame = pd.DataFrame(dict(zip("xy", line()))).sort_values("y")
    known = KnownScale(frame["x"].to_numpy(), frame["y"].to_numpy())
    found = pmi.posterior_influence(known.idata, known.model, data=np.exp(frame))
    assert found.curvature["case"].values.tolist() == frame.index.tolist()


@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
def test_what_cannot_be_simulated_is_neither_flagged_nor_cleared():
    x, y = line(100)
    with pm.Model() as model:
        pm.Potential("y", -((y - pm.Normal("b") * x) ** 2) / 2)
    report = pmi.diagnose(model, random_seed=0)
    assert (report.flagged, np.isnan(report.cutoff)) == ([], True)
    assert "surprising is unchecked" in " ".join(str(report).split())
    assert "Nothing stands out" not in str(report)
    assert pmi.diagnose(model, cutoff=pmi.cutoffs.TimesMean()).flagged


def test_effects_are_integrated_out_by_default():
    known = Studies(np.array([9.0, -7, 14, 0, 3, -11, 20]), np.full(7, 3.0))
    assert pmi.fit_model(known.model).n_params == 2
    found = pmi.posterior_influence(known.idata, known.model)
    mu, tau = (known.idata["posterior"][name].values.ravel()[:, None] for name in ("mu", "tau"))
    terms = -((known.y - mu) ** 2) / (2 * (tau**2 + 9)) - np.log(tau**2 + 9) / 2
    np.testing.assert_allclose(found.curvature, 2 * terms.var(axis=0, ddof=1), 1e-4)


@pytest.mark.parametrize("by", [None, "ward"])
def test_a_stored_report_refuses_another_fit(by, patients):
    patients = patients.assign(ward=np.arange(40) % 8)
    fit = pmi.fit("y ~ x", patients)
    stored = pmi.read_report(pmi.diagnose(fit, by=by, **FIXED).to_datatree())
    gone = patients.index[patients[by].isin([2, 7])] if by else [2, 7]
    found = stored.estimates_without([2, 7], pmi.fit("y ~ x", patients))
    assert found.loc["x", "without"] == pytest.approx(fit.without(gone).params["x"])
    for formula, data in [
        ("y ~ x", patients.sort_values("y")),
        ("y ~ x", patients.sort_values("y", ignore_index=True)),
        ("y ~ x + I(x**2)", patients),
        ("I(2 * y) ~ x", patients),
    ]:
        with pytest.raises(pmi.InputError, match="not the report's"):
            stored.estimates_without([2, 7], pmi.fit(formula, data))


def test_a_stored_report_refuses_another_posterior(patients):
    x, y = patients["x"].to_numpy(), patients["y"].to_numpy()
    known, again = KnownScale(x, y), KnownScale(x, y, shape=(2, 700))
    stored = pmi.read_report(pmi.diagnose(known.model, known.idata, **FIXED).to_datatree())
    found = stored.estimates_without([2, 7], again.model, again.idata)
    assert found.loc["beta[1]", "without"] == pytest.approx(known.exact([2, 7])[0][1], abs=0.03)
    for other in KnownScale(x[::-1], y[::-1]), KnownScale(x, y + 1):
        with pytest.raises(pmi.InputError, match="not the report's"):
            stored.estimates_without([2, 7], other.model, other.idata)


def test_each_part_has_its_own_random_numbers(patients):
    """More simulations for the cutoff change nothing else that is random."""
    fit = pmi.fit("y ~ x", patients, left=-1)
    tables = [
        pmi.diagnose(fit, cutoff=f"calibrated(n_sim={n})", random_seed=1).table for n in (19, 39)
    ]
    assert tables[0]["residual"].equals(tables[1]["residual"])
