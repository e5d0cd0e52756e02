"""Curvature against its definition: perturb the data, refit, and measure the displacement."""

import numpy as np
import pytest
from cases import FAMILIES, FORMULA, JOINT, by_pairs, censored, grouped, sample

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of

pytestmark = pytest.mark.filterwarnings("ignore:weights= counts each row")

SCHEMES = ["case_weight", "scale", "response", "covariate"]
STEP = 2e-3


def with_a_rows_term(fit, omega):
    """The maximum of L + Σ ωᵢ(L − L without row i), for rows that depend on each other."""
    objective, point = fitted_of(fit).objective, fitted_of(fit).estimate.point
    rows = np.flatnonzero(omega)
    weights = np.vstack([np.ones(len(omega)), 1 - np.eye(len(omega))[rows]])
    shares = np.append(1 + omega.sum(), -omega[rows])
    for _ in range(2):
        _, gradient, information = objective.derivatives(np.tile(point, (len(shares), 1)), weights)
        point = point + np.linalg.solve(np.tensordot(shares, information, 1), shares @ gradient)
    return point


def displacement(fit, data, options, scheme, omega):
    """2[ℓ(θ̂) − ℓ(θ̂ω)], with θ̂ω from a public fit of the perturbed data."""
    options, moved = dict(options), data.copy()
    formula, objective = fit.formula, fitted_of(fit).objective
    if scheme == "case_weight" and "|" in formula:
        return 2 * (fit.loglik - objective.loglik(with_a_rows_term(fit, omega)))
    if scheme == "case_weight":
        options["weights"] = 1 + omega
    elif scheme == "covariate":
        moved["x"] += omega * data["x"].std()
    elif scheme == "response":
        for name in {"y", "top"} & set(data):
            moved[name] += omega * data["y"].std()
    else:
        # Dividing an error by √(1 + ω) is multiplying its whole row by that.
        moved["one"], formula = 1.0, formula.replace("~", "~ 0 + one +").replace("(1", "(0 + one")
        for name in {"y", "top", "one", "x", "z"} & set(moved):
            moved[name] *= np.sqrt(1 + omega)
    natural = pmi.fit(formula, moved, **options).params.to_numpy()
    return 2 * (fit.loglik - objective.loglik(objective.points(natural[None])[0]))


def check(data, options, scheme, formula=FORMULA):
    fit = pmi.fit(formula, data, **options)
    result = pmi.local_influence(fit, scheme, covariate="x" if scheme == "covariate" else None)
    top = int(result.curvature.values.argmax())
    for direction, reported in [
        (np.eye(len(data))[top], result.curvature.values[top]),
        (result.direction.values, result.c_max),
    ]:
        both = [displacement(fit, data, options, scheme, s * STEP * direction) for s in (1, -1)]
        assert sum(both) / STEP**2 == pytest.approx(reported, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "scheme", "censoring"), by_pairs(FAMILIES, SCHEMES, ["none", "left", "mixed"])
)
def test_independent_errors(family, censoring, scheme):
    data, options = censored(sample(120), censoring)
    check(data, {"family": family, **options}, scheme)


@pytest.mark.filterwarnings("ignore:The largest eigenvalue is tied")
@pytest.mark.parametrize("scheme", SCHEMES[1:])
@pytest.mark.parametrize("family", JOINT)
def test_joint_errors(family, scheme):
    check(sample(40), {"family": family}, scheme)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_restricted_grouped_censored_skew_t(scheme):
    data, options = censored(sample(150), "right")
    check(
        data,
        {"family": "skew_t", "restrictions": "x + 2*z = 0", "scale_by": "g", **options},
        scheme,
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("terms", "censoring", "options"),
    [
        ("(1 + x | s)", "none", {"scale_by": "g", "precision": "w"}),
        ("(1 + x || s) + (1 | t)", "none", {"restrictions": "x + 2*z = 0"}),
        ("(1 + x | s)", "left", {}),
        ("(1 | s)", "mixed", {"family": "student_t(nu=4)", "precision": "w"}),
        ("(1 | s)", "none", {"family": "sahu_skew_normal"}),
        ("(0 + x | s)", "left", {"family": "slash(normal, q=3)"}),
    ],
)
def test_group_effects(terms, censoring, options, scheme):
    data, limits = censored(grouped(), censoring)
    check(data, options | limits, scheme, f"{FORMULA} + {terms}")
