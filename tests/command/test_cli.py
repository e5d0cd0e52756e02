import json
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest
from cases import FORMULA, MROZ, MROZ_FLAGGED, SALINITY, censored, sample
from click.testing import CliRunner

import pminfluence as pmi
from pminfluence.cli import main

COMMAND = [sys.executable, "-m", "pminfluence"]


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


@pytest.fixture
def file(tmp_path):
    data = sample(40, heavy=False).assign(name=lambda d: "n" + d.index.astype(str), w=1.5)
    data.loc[6, "y"] += 15
    censored(data, "mixed")[0].assign(raw=data["y"]).to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


@pytest.mark.slow
def test_the_main_job(tmp_path):
    outputs = ["--csv", tmp_path / "cases.csv", "--html", tmp_path / "page.html", "--json"]
    result = run("diagnose", "mroz", MROZ, "--left", 0, "--posterior", *outputs)
    found = json.loads(result.stdout)
    assert (result.exit_code, result.stderr) == (0, "")
    assert (found["n_cases"], found["format_version"]) == (753, 2)
    assert set(MROZ_FLAGGED[:4]) <= set(found["flagged"]) <= set(MROZ_FLAGGED)
    assert found["loglik"] == pytest.approx(-1440.0618, abs=1e-4)
    table = pd.read_csv(tmp_path / "cases.csv", index_col="case")
    assert set(table["posterior_curvature"].nlargest(5).index) == set(MROZ_FLAGGED)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cases.csv", "page.html"]


@pytest.mark.filterwarnings("ignore:weights= counts each row")
def test_every_model_option_reaches_the_fit(file):
    flags = "--censoring kind --upper top --scale-by g --weights w --family logistic --cutoff 9"
    found = json.loads(
        run("diagnose", file, FORMULA, *flags.split(), "--restrict", "z = 0", "--json").stdout
    )
    options = {"censoring": "kind", "upper": "top", "scale_by": "g", "weights": "w"}
    fit = pmi.fit(FORMULA, pd.read_csv(file), "logistic", restrictions="z = 0", **options)
    assert found["params"] == pytest.approx(fit.params.to_dict())
    assert found["se"] == pytest.approx(fit.se.to_dict())


def test_cases_are_ids_or_rows_from_one(file):
    by_row = run("diagnose", "-", "RAW ~ x", "--json", input=file.read_bytes())
    assert json.loads(by_row.stdout)["flagged"] == [7]
    assert "Without row n6, " in " ".join(
        run("diagnose", file, "raw ~ x", "--id", "Name").stdout.split()
    )
    repeated = run("diagnose", file, "raw ~ x", "--id", "g", "--json")
    assert json.loads(repeated.stdout)["flagged"] == [7]
    assert repeated.stderr.startswith("Warning: The column of labels has duplicates")


def test_compare():
    arguments = [
        "compare",
        "salinity",
        SALINITY,
        "--family",
        "normal",
        "--family",
        "student_t(nu=3)",
    ]
    found = json.loads(run(*arguments, "--json").stdout)
    assert found["best"] == "student_t(nu=3)"
    assert found["models"]["normal"]["bic"] == pytest.approx(104.49, abs=0.005)
    assert "103.01" in run(*arguments).stdout


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["nowhere.csv", FORMULA], 2, "no file 'nowhere.csv'"),
        (["mroz", "wage ~ height"], 2, "Unknown column 'height'"),
        (["mroz", MROZ, "--upper", "age"], 2, "needs a --censoring column"),
        (["mroz", "wage ~ height", "--html", "nowhere/page.html"], 2, "folder doesn't exist"),
        (["mroz", MROZ, "--csv", "."], 2, "It is a folder"),
        (["mroz", MROZ, "--family", "power_exponential(eta=0.4)"], 1, "no second derivative"),
    ],
)
def test_failures(arguments, code, message):
    result = run("diagnose", *arguments)
    assert (result.exit_code, result.stdout) == (code, "")
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_the_input_is_never_overwritten(file):
    before, link = file.read_bytes(), file.with_name("link.csv")
    link.symlink_to(file)
    assert "is the input file" in run("diagnose", file, FORMULA, "--csv", link).stderr
    assert file.read_bytes() == before


def test_a_failed_write_leaves_the_old_file(file, monkeypatch):
    def full_disk(descriptor):
        os.ftruncate(descriptor, 10)
        raise OSError(28, "No space left on device")

    old = file.with_name("old.csv")
    old.write_text("kept")
    monkeypatch.setattr(os, "fsync", full_disk)
    assert "No space left" in run("diagnose", file, "raw ~ x", "--csv", old).stderr
    assert old.read_text() == "kept"
    assert len(list(file.parent.iterdir())) == 2


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pminfluence", "diagnose", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Examples:" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_on_a_terminal_and_ctrl_c(tmp_path):
    reader, terminal = os.openpty()
    long_run = ["mroz", MROZ, "--cutoff", "calibrated(n_sim=999999)", "--csv", tmp_path / "t.csv"]
    process = subprocess.Popen(
        [*COMMAND, "diagnose", *long_run],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(terminal)
    shown = b""
    try:
        while b"Calibrating" not in shown:
            shown += os.read(reader, 4096)
        process.send_signal(signal.SIGINT)
        while b"Interrupted." not in shown:
            shown += os.read(reader, 4096)
        assert (process.communicate(timeout=60)[0], process.returncode) == (b"", 130)
    finally:
        process.kill()
        os.close(reader)
    assert b"Traceback" not in shown
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("target", ["/dev/stdout", "log.txt"])
def test_output_to_an_open_log_is_appended(tmp_path, target):
    (log := tmp_path / "log.txt").write_text("earlier\n")
    command = [sys.executable, "-m", "pminfluence", "diagnose", "salinity", SALINITY]
    with log.open("a") as stream:
        options = ["--cutoff", "9", "--csv", target]
        subprocess.run([*command, *options], stdout=stream, cwd=tmp_path, check=True)
    assert log.read_text().startswith("earlier\ncase,curvature")
    assert "--details gives" in log.read_text()
