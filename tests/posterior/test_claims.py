"""Claims, against posteriors that are known without any rows."""

import pickle

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from exact_posteriors import KnownScale, NamedLine, Sites, line, with_a_far_row
from pymc.logprob.utils import CheckParameterValue

import pminfluence as pmi
from pminfluence._posterior.claim_text import Reference, parse_claim
from pminfluence._posterior.claims import read_claim
from pminfluence._posterior.reading import read_posterior

QUIET = {"random_seed": 1, "progressbar": False}
NAMES = ["a", "b", "ab", "1|site_sigma", "x:z", "rate", "exp"]


@pytest.fixture(scope="module")
def firm():
    return NamedLine(*line(80, slope=0.8, seed=4))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("a > b", lambda a, b: a > b),
        ("abs(a - b) <= .5", lambda a, b: abs(a - b) <= 0.5),
        ("-1 < a < 1e0 and not b>0", lambda a, b: (abs(a) < 1) & (b <= 0)),
        ("a > 1 or exp(b) / 2 ≥ 1", lambda a, b: (a > 1) | (np.exp(b) >= 2)),
        ("ab^2 > 2*a", lambda ab, a: ab**2 > 2 * a),
        ("1|site_sigma > x:z", lambda s, xz: s > xz),
        ("rate[far east] > rate[a > b]", lambda east, odd: east > odd),
        ("exp > exp(a)", lambda e, a: e > np.exp(a)),
        ("a == 1", lambda a: a == 1),
        ("a != 1", lambda a: a != 1),
        ("a >= 1", lambda a: a >= 1),
    ],
)
def test_the_margin_is_positive_just_where_the_text_is_true(text, truth):
    parsed = parse_claim(text, NAMES)
    values = np.random.default_rng(0).normal(size=(500, len(parsed.names))).round(1)
    references = [Reference([j], [j], [name]) for j, name in enumerate(parsed.names)]
    assert np.array_equal(parsed.margin(references, values)(values) > 0, truth(*values.T))


@pytest.mark.parametrize(
    ("claim", "said"),
    [
        ("b >", "can't be read"),
        ("", "can't be read"),
        ("b", "compares nothing"),
        ("b = 0", "can't have '='"),
        ("1 > 0", "names nothing"),
        ("slope > 0", "Unknown name in the claim 'slope'"),
        ("__import__('os').getcwd() > 0", "Unknown name"),
        ("b.real > 0", "can't have '.'"),
        ("b(1) > 0", "no number"),
        ("(b > 0) + 1 > 0", "no number"),
        ("b[0 > 0", "never closed"),
        ("b[0] > 0", "Unknown element"),
        ("log(a - 5) > 0", "neither true nor false"),
        ("(" * 400 + "b" + ")" * 400 + " > 0", "can't be read"),
        ("-" * 990 + "b > 0", "nested too deeply"),
        (0.5, "takes text"),
        (lambda draws: draws["b"].mean() > 0, "each chain and draw"),
    ],
)
def test_a_bad_claim_is_refused(firm, claim, said):
    with pytest.raises(pmi.InputError, match=said):
        pmi.claim_influence(firm.idata, firm.model, claim, **QUIET)


@pytest.mark.pymc
def test_each_row_and_the_fewest(firm):
    bar = round(firm.slope().ppf(0.005), 2)
    result = pmi.claim_influence(firm.idata, firm.model, f"b > {bar}", probability=0.9, **QUIET)
    exact = np.array([firm.slope([i]).sf(bar) for i in range(80)])
    assert result.holds and not result.flips
    assert np.all(np.abs(result.probability.values - exact) < 4 * result.mcse.values)
    greedy = []
    while firm.slope(greedy).sf(bar) >= 0.9:
        rest = set(range(80)) - set(greedy)
        greedy.append(min(rest, key=lambda i: firm.slope([*greedy, i]).sf(bar)))
    assert len(greedy) <= len(result.fewest) <= len(greedy) + 1
    assert result.fewest_probability == pytest.approx(firm.slope(result.fewest).sf(bar), abs=0.035)
    assert f"{len(result.fewest)} of the 80 were found" in " ".join(repr(result).split())
    assert pickle.loads(pickle.dumps(result)).fewest == result.fewest

    fewer = pmi.claim_influence(firm.idata, firm.model, f"b > {bar}", probability=0.9, max_cases=1)
    assert fewer.fewest == [] and np.isnan(fewer.fewest_probability)


@pytest.mark.parametrize("claim", ["b > 0", lambda d: d["b"] > 0, lambda d: d["b"], "twice > 0"])
def test_a_claim_that_fails_because_of_one_row(claim):
    known, quantities = with_a_far_row(), {"twice": lambda draws: 2 * draws["b"]}
    result = pmi.claim_influence(known.idata, known.model, claim, quantities=quantities, **QUIET)
    assert not result.holds and result.flips == result.fewest == result.flagged == ["r5"]
    assert result.baseline == pytest.approx(known.slope().sf(0), abs=0.025)
    assert result.fewest_probability == pytest.approx(known.slope([5]).sf(0), abs=0.01)


def test_a_claim_on_which_all_the_draws_agree_is_still_followed():
    x, y = line(slope=0.0, seed=2)
    x[5], y[5] = 12.0, 12.0
    known = NamedLine(x, y)
    result = pmi.claim_influence(known.idata, known.model, "b > 0.2", **QUIET)
    assert result.baseline == 1 and result.flips == ["r5"]
    assert result.fewest_probability == pytest.approx(known.slope([5]).sf(0.2), abs=0.05)
    with pytest.warns(pmi.InfluenceWarning, match="Nearly all the draws agree"):
        blunt = pmi.claim_influence(known.idata, known.model, lambda d: d["b"] > 0.2, **QUIET)
    assert blunt.flips == ["r5"]


def test_elements_and_a_deterministic_that_was_not_stored():
    known = KnownScale(*line())
    by_name = pmi.claim_influence(known.idata, known.model, "at_three > 1", max_cases=0, **QUIET)
    text = "beta[0] + 3*beta[ 1 ] > 1"
    spelt = pmi.claim_influence(known.idata, known.model, text, max_cases=0, **QUIET)
    assert by_name.probability.values == pytest.approx(spelt.probability.values)
    with pytest.raises(pmi.InputError, match=r"has the elements 'beta\[0\]', 'beta\[1\]'"):
        pmi.claim_influence(known.idata, known.model, "beta > 0")


def test_with_no_model_it_says_what_it_lacks():
    known = KnownScale(*line())
    with pytest.warns(pmi.InfluenceWarning, match="Pass the model"):
        result = pmi.claim_influence(known.idata, None, "beta[1] > -0.2", **QUIET)
    assert result.holds and result.prior_probability.empty
    assert "can't show another mode" in " ".join(result.caveats) and "No single" not in repr(result)


def test_a_probability_at_its_bar_is_called_chance(firm):
    bar = float(firm.idata["posterior"]["b"].quantile(0.049))
    with pytest.warns(pmi.InfluenceWarning, match="within Monte Carlo error"):
        pmi.claim_influence(firm.idata, firm.model, f"b > {bar}", **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("claim", "weights", "bar"),
    [("mu > 0.25", [1], 0.25), ("u[s3] > u['s0']", [0, -1, 0, 0, 1], 0)],
)
def test_groups_take_their_effects_with_them(claim, weights, bar):
    known = Sites()
    given = {"by": "site", "probability": 0.9}
    result = pmi.claim_influence(known.idata, known.model, claim, **given, **QUIET)
    exact = [known.law(weights, [j]).sf(bar) for j in range(10)]
    assert result.probability.values == pytest.approx(exact, abs=0.05)
    assert result.holds and result.flips[0] == "s3"


@pytest.mark.slow
def test_the_fewest_groups():
    known = Sites()
    bar = round(known.law([1], [3]).ppf(0.04), 2)
    given = {"by": "site", "probability": 0.9}
    result = pmi.claim_influence(known.idata, known.model, f"mu > {bar}", **given, **QUIET)
    assert not result.flips and len(result.fewest) == 2 and "s3" in result.fewest
    exact = known.law([1], result.fewest).sf(bar)
    assert exact < 0.9 and result.fewest_probability == pytest.approx(exact, abs=0.04)


@pytest.mark.pymc
def test_the_posterior_without_rows():
    known = with_a_far_row()
    other = pmi.posterior_without(known.idata, known.model, ["r5", "r9"], **QUIET)
    b, law = other["posterior"]["b"], known.slope([5, 9])
    assert isinstance(other, xr.DataTree) and b.sizes["chain"] == 4
    assert float(b.mean()) == pytest.approx(law.mean(), abs=0.12 * law.std())
    assert float(b.std()) == pytest.approx(law.std(), rel=0.1)
    for cases, said in ([], "empty"), (["r99"], "r99"):
        with pytest.raises(pmi.InputError, match=said):
            pmi.posterior_without(known.idata, known.model, cases)
    with pytest.raises(pmi.InputError, match="Pass the model"):
        pmi.posterior_without(KnownScale(*line()).idata, None, [1])


def test_the_posterior_without_a_group_has_its_effect_at_the_prior():
    known = Sites()
    drawn = pmi.posterior_without(known.idata, known.model, "s3", by="site", **QUIET)["posterior"]
    law, effect = known.law([1], [3]), drawn["u"].sel(site="s3")
    assert float(drawn["mu"].mean()) == pytest.approx(law.mean(), abs=0.12 * law.std())
    assert abs(effect.mean()) < 0.1 and float(effect.std()) == pytest.approx(0.7, rel=0.1)


def test_the_posterior_without_rows_has_its_deterministics():
    known = KnownScale(*line())
    drawn = pmi.posterior_without(known.idata, known.model, [3], **QUIET)["posterior"]
    assert drawn["at_three"].values == pytest.approx(drawn["beta"].values @ [1, 3])


def test_fragility_of_groups_says_what_is_lost():
    known = Sites()
    given = {"model": known.model, "by": "site", "random_seed": 1}
    result = pmi.fragility(known.idata, "mu", "significance", **given)
    assert known.law([1]).cdf(0) < 0.025 < known.law([1], result.cases).cdf(0)
    assert result.achieved and result.direction == "loses" and "s3" in result.cases
    assert "loses significance" in " ".join(repr(result).split())


def test_fragility_of_a_fit_by_clusters():
    data = pmi.load_dataset("orthodont")
    fit = pmi.fit("distance ~ age + sex", data)
    name = next(name for name in fit.params.index if name.startswith("sex"))
    result = pmi.fragility(fit, name, "significance", by="subject")
    again = pmi.fit("distance ~ age + sex", data[~data["subject"].isin(result.cases)])
    assert result.achieved and abs(again.params[name] / again.se[name]) < 1.96
    assert result.fit.params[name] == pytest.approx(again.params[name])
    assert result.share == len(result.cases) / 27


@pytest.mark.pymc
def test_a_check_that_raises_only_rejects_a_chain_s_proposal():
    """PyMC-Marketing has such checks in its mean."""
    x, y = line(slope=0.7, seed=2)
    x[5], y[5] = 6.0, -3.0
    known, check = NamedLine(x, y), CheckParameterValue("b < 0.9", can_be_replaced_by_ninf=False)
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, 10)
        pm.Normal("y", a + check(b, b < 0.9) * x, 1, observed=y)
    drawn = pmi.posterior_without(known.idata, model, [5], **QUIET)["posterior"]["b"]
    law = known.slope([5])
    below = law.expect(ub=0.9, conditional=True)
    assert drawn.max() < 0.9 and float(drawn.mean()) == pytest.approx(below, abs=0.12 * law.std())


def test_summaries_ranks_and_quoted_names():
    teams, rng = ["north", "(0, 10]", "east"], np.random.default_rng(0)
    a, b = rng.normal([0.5, 0, -0.5], 1, (2, 2, 200, 3))
    mean = rng.normal(size=(2, 200))
    dims = "chain", "draw", "team"
    drawn = {"a": (dims, a), "a-b": (dims, b), "mean": (dims[:2], mean), "c": ((*dims[:2], "k"), b)}
    terms = xr.Dataset({"y": ((*dims[:2], "row"), rng.normal(size=(2, 200, 5)))})
    groups = {"posterior": xr.Dataset(drawn, {"team": teams}), "log_likelihood": terms}
    posterior = read_posterior(xr.DataTree.from_dict(groups))
    functions = {"gap": lambda d: d["a"] - d["a-b"]}
    for text, truth in {
        "rank(a[north]) == 1": a.argmax(-1) == 0,
        "rank(`a-b`[east]) <= 2": b.argmin(-1) != 2,
        "rank(gap['east']) == 1 and gap[north] > 0": ((a - b).argmax(-1) == 2) & (a > b)[..., 0],
        "`a-b[(0, 10]]` > max(a, 1)": b[..., 1] > np.maximum(a.max(-1), 1),
        "min(abs(a - `a-b`)) > 0.3": np.abs(a - b).min(-1) > 0.3,
        "mean(a) > mean": a.mean(-1) > mean,
        "sum(a[north], a[east], 1) > max(exp(a))": a[..., 0] + a[..., 2] + 1 > np.exp(a).max(-1),
    }.items():
        assert read_claim(posterior, text, functions, 0.9).baseline == truth.mean(), text
    for text, said in {
        "a > 0": "take their max",
        "rank(a) == 1": "rank one element",
        "rank(mean) == 1": "rank one element",
        "rank(a[west]) == 1": "Unknown element",
        "max() > mean": "no number",
        "max(a - c) > 0": "other labels",
        "`a > 0": "never closed",
        "`__import__('os')` > 0": "Unknown variable",
    }.items():
        with pytest.raises(pmi.InputError, match=said):
            read_claim(posterior, text, functions, 0.9)
