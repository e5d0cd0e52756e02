"""What earlier releases stored opens with the same numbers. See stored/README.md."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import store
from cases import SALINITY

import pminfluence as pmi

STORED = Path(__file__).parent / "stored"
OPEN_FIRST = """
import json, pickle, sys, warnings
warnings.filterwarnings("error", "This release reaches other estimates")
fit = pickle.load(open(sys.argv[1], "rb"))
import store
print(json.dumps(store.numbers(fit)))
"""


def files():
    """This stack's; and from every stack, the fit that holds plain data alone."""
    own = STORED.glob(f"*/{store.stack()}/*.pickle")
    return sorted({*own, *STORED.glob("*/*/without.pickle")})


def test_there_are_files_for_this_stack():
    if sys.version_info[:2] not in ((3, 11), (3, 12)):
        pytest.skip("Fits that hold code were stored on Python 3.11 and 3.12.")
    assert {path.stem for path in files()} >= {"priors", "function", "without", "model"}


@pytest.mark.slow
@pytest.mark.parametrize("path", files(), ids=lambda p: "-".join(p.with_suffix("").parts[-3:]))
def test_a_stored_fit_opens_in_a_fresh_interpreter(path):
    command = [sys.executable, "-c", OPEN_FIRST, path]
    done = subprocess.run(command, cwd=STORED.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    stored = json.loads(path.with_name("numbers.json").read_text())[path.stem]
    assert found.pop("cases") == stored["cases"]
    assert list(found["params"]) == list(stored["params"])
    for name, values in found.items():
        np.testing.assert_allclose(pd.Series(values), pd.Series(stored[name]), 1e-7, err_msg=name)


def test_a_stored_fit_is_that_of_its_call(salinity):
    stored = pickle.loads((STORED / "format-1" / "fit.pickle").read_bytes())
    options = {"left": 5, "restrictions": "trend = 0", "weights": np.linspace(1, 2, 28)}
    fit = pmi.fit(f"{SALINITY} + trend", salinity, "student_t(nu=3)", **options).without([16])
    pd.testing.assert_series_equal(stored.params, fit.params)
