"""Every stored reference value. See ../reference/README.md for how they were made."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import REFERENCE

import pminfluence as pmi

NAMES = sorted(path.stem for path in REFERENCE.glob("*.json"))


@cache
def load(name):
    spec = json.loads((REFERENCE / f"{name}.json").read_text())
    fit = pmi.fit(data=pmi.load_dataset(spec["data"]), **spec["fit"])
    return spec, pd.read_csv(REFERENCE / f"{name}.csv", index_col=0), fit


def assert_estimates(found, expected, errors):
    expected = pd.Series(expected)
    assert list(found.index) == list(expected.index)
    assert (abs(found - expected) <= 1e-5 * np.maximum(abs(expected), errors) + 1e-15).all()


def assert_column(found, expected, name=""):
    """Each value to 1e-4 of itself. The references' differences can't resolve the very smallest."""
    expected = np.asarray(expected)
    largest = abs(expected).max()
    np.testing.assert_allclose(found, expected, 0, 1e-4 * largest, err_msg=name)
    np.testing.assert_allclose(found, expected, 1e-4, 1e-10 * largest, err_msg=name)


def local(fit, spec, objective, scheme, **options):
    covariate = spec["covariate"] if scheme == "covariate" else None
    return pmi.local_influence(fit, scheme, covariate=covariate, objective=objective, **options)


def column(fit, spec, name):
    match name.split("."):
        case ["loglik"]:
            return fit.case_loglik
        case ["em_weight"]:
            return fit.em_weights
        case ["exact", measure]:
            return getattr(pmi.case_deletion(fit, method="exact"), measure)
        case ["prediction", scheme, measure]:
            covariate = spec["covariate"] if scheme == "covariate" else None
            return getattr(pmi.prediction_influence(fit, scheme, covariate=covariate), measure)
        case [objective, "leverage"]:
            return pmi.leverage(fit, objective=objective).leverage
        case [objective, scheme]:
            return local(fit, spec, objective, scheme).curvature
        case [objective, scheme, "direction"]:
            return abs(local(fit, spec, objective, scheme).direction)
        case [objective, scheme, "coefficients"]:
            return local(fit, spec, objective, scheme, params="coefficients").curvature
        case [objective, scheme, "delta"]:
            arguments = {**spec["fit"], "family": "sahu_skew_normal"}
            sahu = pmi.fit(data=pmi.load_dataset(spec["data"]), **arguments)
            return local(sahu, spec, objective, scheme, params=["delta"]).curvature
    raise AssertionError(name)


@pytest.mark.parametrize("name", NAMES)
def test_fit(name):
    spec, _, fit = load(name)
    assert fit.loglik == pytest.approx(spec["loglik"], abs=1e-5)
    assert_estimates(fit.params, spec["params"], fit.se)
    np.testing.assert_allclose(fit.se, list(spec["se"].values()), 1e-4, 1e-12)
    if "se_empirical" in spec:
        empirical = np.sqrt(np.diag(fit.cov("empirical")))
        np.testing.assert_allclose(empirical, list(spec["se_empirical"].values()), 1e-4, 1e-12)
    if "without" in spec:
        smaller = fit.without(spec["without"]["cases"])
        assert_estimates(smaller.params, spec["without"]["params"], smaller.se)


@pytest.mark.filterwarnings("ignore:The largest eigenvalue is tied")
@pytest.mark.parametrize("name", NAMES)
def test_columns(name):
    spec, table, fit = load(name)
    for key, expected in table.items():
        found = column(fit, spec, key)
        assert found["case"].values.tolist() == table.index.tolist()
        assert_column(found, expected, key)
    for key, expected in spec["c_max"].items():
        assert local(fit, spec, *key.split(".")).c_max == pytest.approx(expected, rel=1e-4)
