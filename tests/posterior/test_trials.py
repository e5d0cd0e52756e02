"""Single trials of binomial counts, against beta posteriors."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from exact_posteriors import SHAPE, NamedLine, line, tree_of
from scipy import special, stats

import pminfluence as pmi

QUIET = {"random_seed": 1, "progressbar": False}
BETTER = "rate[B] > rate[A]"


def arms(wins, losses, layout="counts"):
    wins, losses = np.array(wins), np.array(losses)
    with pm.Model(coords={"arm": ["A", "B"]}) as model:
        rate = pm.Beta("rate", 1, 1, dims="arm")
        if layout == "counts":
            pm.Binomial("y", wins + losses, rate, observed=wins, dims="arm")
        elif layout == "apart":
            for i, name in enumerate("ab"):
                pm.Binomial(name, wins[i] + losses[i], rate[i], observed=wins[i])
        else:
            counts = np.ravel([wins, losses], "F")
            people = rate[np.repeat([0, 0, 1, 1], counts)]
            pm.Bernoulli("y", people, observed=np.repeat([1, 0, 1, 0], counts))
    drawn = np.random.default_rng(0).beta(1 + wins, 1 + losses, (*SHAPE, 2))
    posterior = xr.Dataset({"rate": (("chain", "draw", "arm"), drawn)}, {"arm": ["A", "B"]})
    return xr.DataTree.from_dict({"posterior": posterior}), model


def b_is_better(wins, losses):
    grid = stats.beta.ppf((np.arange(4000) + 0.5) / 4000, 1 + wins[1], 1 + losses[1])
    return stats.beta.cdf(grid, 1 + wins[0], 1 + losses[0]).mean()


@pytest.mark.pymc
@pytest.mark.parametrize("layout", ["counts", "apart"])
def test_they_are_the_rows_of_the_same_people_written_one_by_one(layout):
    wins, losses = [3, 9], [12, 8]
    ours = pmi.posterior_deletion(*arms(wins, losses, layout), by="trial", method="psis", **QUIET)
    people = pmi.posterior_deletion(*arms(wins, losses, "people"), method="psis", **QUIET)
    np.testing.assert_allclose(ours.estimates, people.estimates[[0, 3, 15, 24]], rtol=1e-6)
    chains = pmi.posterior_deletion(
        *arms(wins, losses, layout), by="trial", method="chains", **QUIET
    )
    exact = [[3 / 16, 10 / 19], [4 / 16, 10 / 19], [4 / 17, 9 / 18], [4 / 17, 10 / 18]]
    np.testing.assert_allclose(chains.estimates, exact, atol=0.01)


@pytest.mark.parametrize(
    ("wins", "losses"), [([40, 75], [460, 425]), ([100_000, 101_500], [400_000, 398_500])]
)
def test_the_fewest_people_that_reverse_a_claim(wins, losses):
    result = pmi.claim_influence(*arms(wins, losses), BETTER, by="trial", **QUIET)
    assert set(result.fewest) == {("B", "success")} and "successes in row B" in repr(result)
    truth = b_is_better(np.array(wins) - [0, len(result.fewest)], losses)
    assert 0.92 < truth < 0.95 and result.fewest_probability == pytest.approx(truth, abs=0.02)


def test_the_posterior_without_several_like_trials():
    given, gone = arms([3, 9], [12, 8]), [("B", "success")] * 6 + [("A", "failure")]
    rates = pmi.posterior_without(*given, gone, by="trial", **QUIET)["posterior"]["rate"]
    np.testing.assert_allclose(rates.mean(["chain", "draw"]), [4 / 16, 4 / 13], atol=0.015)
    with pytest.raises(pmi.InputError, match="only 3 successes in row A"):
        pmi.posterior_without(*given, [("A", "success")] * 4, by="trial")


def test_a_report_judges_the_people_and_not_the_arms(tmp_path):
    idata, model = arms([40, 75], [460, 425])
    report = pmi.diagnose(model, idata, claim=BETTER, **QUIET)
    statuses = {"rows": "unchecked", "trials": "steady", "priors": "steady"}
    assert report.checks["status"].to_dict() == statuses
    assert "alone inform" in report.checks["text"]["rows"]
    assert report.drivers == report.claim.flips == [] and "No check changes" in repr(report)
    trials = report.groups["trials"]
    assert (
        f"Without {len(trials.claim.fewest)} successes in row B" in report.checks["text"]["trials"]
    )
    table = trials.estimates_without([("B", "success")] * 20, progressbar=False)
    assert table["without"]["rate[B]"] == pytest.approx(56 / 482, abs=0.004)
    with pytest.raises(pmi.InputError, match="only a part of a row"):
        trials.without(("B", "success"))
    report.to_netcdf(tmp_path / "report.nc")
    stored = pmi.read_report(tmp_path / "report.nc")
    assert repr(stored) == repr(report) and repr(stored.groups["trials"].claim) == repr(
        trials.claim
    )
    assert repr(pmi.diagnose(model, idata, claim=BETTER, by="trial", **QUIET)) == repr(report)


def test_rows_that_share_a_parameter_are_still_judged():
    n, y, rng = np.full(7, 50), np.array([10, 11, 9, 10, 12, 45, 20]), np.random.default_rng(0)
    with pm.Model() as model:
        rates = pm.math.stack([pm.Beta("usual", 1, 1)] * 6 + [pm.Beta("own", 1, 1)])
        pm.Binomial("y", n, rates, observed=y)
    idata = tree_of(usual=rng.beta(98, 204, SHAPE), own=rng.beta(21, 31, SHAPE))
    report = pmi.diagnose(model, idata, **QUIET)
    assert report.checks["status"]["rows"] == "changes" and report.drivers[0] == 5
    assert 6 not in report.drivers


def test_the_models_own_trials_come_first_and_other_models_have_none():
    with pm.Model(coords={"row": range(6)}) as model:
        pm.Data("trial", [1, 1, 2, 2, 3, 3], dims="row")
        pm.Binomial("y", 20, logit_p=pm.Flat("a"), observed=[5, 6, 7, 5, 4, 6], dims="row")
    idata = tree_of(a=special.logit(np.random.default_rng(0).beta(33, 87, SHAPE)))
    result = pmi.posterior_deletion(idata, model, by="trial", **QUIET)
    assert result.move["case"].values.tolist() == [1, 2, 3]
    known = NamedLine(*line())
    with pytest.raises(pmi.InputError, match="plain binomial counts"):
        pmi.posterior_deletion(known.idata, known.model, by="trial")
    with pytest.raises(pmi.InputError, match="by diagnose, claim_influence"):
        pmi.loo(*arms([3, 9], [12, 8]), by="trial")
