"""Both are the same fit as a plain one of transformed data."""

import numpy as np
import pymc as pm
import pytest
from cases import sample

import pminfluence as pmi

CASES = [
    ("normal", {}),
    ("student_t(nu=4)", {"method": "em"}),
    ("sahu_skew_normal", {"method": "em"}),
    ("skew_normal", {"scale_by": "g"}),
    ("joint_student_t(nu=4)", {}),
]


def pair(family, options):
    data = sample(120)
    root = np.random.default_rng(0).uniform(5, 20, 120)
    data = data.assign(root=root, shift=np.sin(np.arange(120.0)))
    data["y"] = (data["y"] + 2 * np.abs(data["z"])) * 10 / root + data["shift"]
    limits = {} if "joint" in family else {"left": data["y"].quantile(0.15)}
    fit = pmi.fit("y ~ x + offset(shift)", data, family, precision=root**2, **limits, **options)
    limits = {side: root * (limit - data["shift"]) for side, limit in limits.items()}
    data["y"] = root * (data["y"] - data["shift"])
    return fit, pmi.fit("y ~ 0 + root + root:x", data, family, **limits, **options), data


@pytest.mark.slow
@pytest.mark.parametrize(("family", "options"), CASES)
def test_everything_is_that_of_the_transformed_data(family, options):
    fit, plain, data = pair(family, options)
    measures = [
        lambda own: own.params,
        lambda own: own.se,
        lambda own: pmi.local_influence(own, "scale").curvature,
        lambda own: pmi.leverage(own).leverage,
        lambda own: pmi.case_deletion(own, method="exact", cases=[0, 1, 2]).cook,
        lambda own: pmi.residuals(own, random_seed=0).residual,
        lambda own: pmi.residuals(own, "standardized").residual,
        lambda own: pmi.unmask(own, random_seed=0).deviate,
        lambda own: pmi.local_influence(own, "scale", cutoff="calibrated(0.2, 4, 0)").cutoff,
    ]
    if "joint" in family:
        measures.append(lambda own: own.cov("expected"))
    else:
        measures.append(lambda own: pmi.case_deletion(own, objective="q").displacement)
    for measure in measures:
        np.testing.assert_allclose(measure(fit), measure(plain), 1e-5, 1e-7)
    means = plain.predict() / data["root"].to_numpy() + data["shift"].to_numpy()
    np.testing.assert_allclose(fit.predict(), means, 1e-6)
    density = pm.logp(fit.model["y"], fit.model.rvs_to_values[fit.model["y"]], warn_rvs=False)
    values = dict(fit.params.items())
    assert density.eval(values, mode="FAST_COMPILE").sum() == pytest.approx(fit.loglik)


def test_a_covariate_moves_through_its_offset():
    data = sample(50)
    fit, plain = pmi.fit("y ~ x + z + offset(2 * x)", data), pmi.fit("y ~ x + z", data)
    found, expected = (pmi.local_influence(f, "covariate", covariate="x") for f in (fit, plain))
    np.testing.assert_allclose(found.curvature, expected.curvature, 1e-6)
    np.testing.assert_allclose(fit.predict(data[:3]), plain.predict()[:3])
