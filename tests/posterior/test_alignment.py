"""Posteriors that were sliced, stacked or put in another order."""

import numpy as np
import pytest
import xarray as xr
from cases import is_on_purpose
from exact_posteriors import KnownScale, line
from hypothesis import given, settings
from hypothesis import strategies as st

import pminfluence as pmi

pytestmark = pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
CHANGES = {
    "as it is": lambda group: group,
    "one chain": lambda group: group.sel(chain=0),
    "chains reversed": lambda group: group.sel(chain=[3, 2, 1, 0]),
    "warm-up cut": lambda group: group.sel(draw=slice(300, None)),
    "thinned": lambda group: group.isel(draw=slice(None, None, 2)),
    "transposed": lambda group: group.transpose(..., "draw", "chain"),
    "stacked": lambda group: group.stack(sample=("chain", "draw")),
    "a random subset": lambda group: group.stack(sample=("chain", "draw")).isel(
        sample=np.random.default_rng(0).permutation(4000)[:1500]
    ),
}
HARMS = {
    "one draw": lambda group: group.sel(draw=0),
    "no draws": lambda group: group.isel(draw=[]),
    "averaged": lambda group: group.mean(["chain", "draw"]),
    "a few draws": lambda group: group.isel(draw=slice(3)),
    "no labels": lambda group: group.drop_vars(["chain", "draw"]),
    "emptied": lambda group: group.drop_vars(list(group.data_vars)),
    "a gap": lambda group: group.where(group["draw"] != 5),
    "stuck": lambda group: group * 0 + group.isel(chain=0, draw=0, drop=True),
}


@pytest.fixture(scope="module")
def known():
    x, y = line()
    x[7], y[7] = 3.0, -1.5
    return KnownScale(x, y)


def changed(known, **changes):
    coords = {"chain": range(4), "draw": range(1000)}
    groups = {name: own.to_dataset().assign_coords(coords) for name, own in known.idata.items()}
    return xr.DataTree.from_dict(groups | {name: f(groups[name]) for name, f in changes.items()})


@pytest.mark.parametrize("with_model", [False, True])
@pytest.mark.parametrize("name", CHANGES)
def test_the_moves_are_the_exact_ones(known, name, with_model):
    """The log-likelihood is changed too only where the labels could not tell which draws stay."""
    both = {"log_likelihood": CHANGES[name]} if name == "a random subset" else {}
    idata = changed(known, posterior=CHANGES[name], **both)
    found = pmi.posterior_deletion(idata, known.model if with_model else None, method="psis")
    ordinary = np.arange(40) != 7
    np.testing.assert_allclose(found.dfbetas[ordinary], known.dfbetas()[ordinary], atol=0.1)
    assert found.flagged == [7]


@pytest.mark.slow
@settings(max_examples=40)
@given(st.sampled_from([*CHANGES, *HARMS]), st.sampled_from([*CHANGES, *HARMS]), st.booleans())
def test_any_posterior_gives_a_report_or_our_own_error(known, first, second, with_model):
    ways = CHANGES | HARMS
    idata = changed(known, posterior=ways[first], log_likelihood=ways[second])
    try:
        report = pmi.diagnose(*[known.model] * with_model, idata, cutoff=1.0, random_seed=0)
    except pmi.InputError as error:
        assert is_on_purpose(error)
        return
    assert "nan" not in repr(report)
