"""What users read, held in files, so that a change of words or figures shows in review.

PMINFLUENCE_NEW_SNAPSHOTS=1 pytest tests/snapshots writes them anew.
"""

import json
import os
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from zoo import model_of, posterior_of

import pminfluence as pmi

pytestmark = pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
FOLDER = Path(__file__).parent / "expected"
NUMBER = re.compile(r"[-+]?\d+\.\d+(?:e[-+]?\d+)?|[-+]?\d+e[-+]?\d+")
CLAIMS = {
    "linear": "b > 0.8",
    "robust": None,
    "logistic": "b > 0.5",
    "poisson": None,
    "negative_binomial": None,
    "ordinal": None,
    "survival": None,
    "truncated": None,
    "mixture": None,
    "change_point": None,
    "meta_analysis": None,
    "distributional": "x > 0",
}


def assert_as_stored(name, text):
    """The words must be the same. A figure's last digits depend on the machine's arithmetic."""
    path = FOLDER / name
    if os.environ.get("PMINFLUENCE_NEW_SNAPSHOTS"):
        path.write_text(text, encoding="utf-8")
    stored = path.read_text(encoding="utf-8")
    assert NUMBER.sub("#", text).split() == NUMBER.sub("#", stored).split()
    figures = [np.array(NUMBER.findall(own), float) for own in (text, stored)]
    np.testing.assert_allclose(*figures, rtol=0.02, atol=0.011)


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_a_report(name):
    if pm.__version__.startswith("5.") and name in ("mixture", "change_point"):
        pytest.skip("PyMC 5 simulates other numbers, and a word of these turns on them.")
    given = model_of(name, True), posterior_of(name, True)
    report = pmi.diagnose(*given, claim=CLAIMS[name], random_seed=0)
    assert_as_stored(f"{name}.txt", f"{report}\n")
    content = json.loads(report.to_json(), parse_float=lambda x: float(f"{float(x):.3g}"))
    content["top_cases"] = content["top_cases"][:3]
    for case in content["top_cases"]:
        # PyMC simulates it, with other numbers in each of its versions.
        case.pop("leverage", None)
    lines = [f"{key}: {json.dumps(value, ensure_ascii=False)}\n" for key, value in content.items()]
    assert_as_stored(f"{name}.json.txt", "".join(lines))


def test_the_errors():
    model, idata = model_of("linear", True), posterior_of("linear", True)
    data = pmi.load_dataset("salinity")
    with pm.Model() as unobserved:
        pm.Normal("a")
    calls = {
        "no model": lambda: pmi.diagnose(data),
        "no log-likelihood": lambda: pmi.diagnose(idata),
        "nothing observed": lambda: pmi.diagnose(unobserved),
        "another model's draws": lambda: pmi.diagnose(model, posterior_of("poisson", True)),
        "too few draws": lambda: pmi.diagnose(model, idata.isel(draw=slice(5))),
        "a claim with no draws": lambda: pmi.diagnose(model, claim="b > 0"),
        "an unknown name": lambda: pmi.diagnose(model, idata, claim="slope > 0"),
        "an equality": lambda: pmi.diagnose(model, idata, claim="b != 0"),
        "code in a claim": lambda: pmi.diagnose(model, idata, claim="b.mean() > 0"),
        "a probability": lambda: pmi.diagnose(model, idata, claim="b > 0", probability=95),
        "other rows": lambda: pmi.diagnose(model, idata, data=data),
        "an unknown column": lambda: pmi.diagnose(pmi.fit("lag ~ trend", data), columns=["tide"]),
        "an unknown case": lambda: pmi.posterior_without(idata, model, [99]),
        "an unknown prior": lambda: pmi.prior_influence(idata, model, priors={"c": None}),
    }
    lines = []
    for name, call in calls.items():
        with pytest.raises(pmi.InputError) as caught:
            call()
        lines.append(f"{name}: {caught.value}\n")
    assert_as_stored("errors.txt", "".join(lines))
