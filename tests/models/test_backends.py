"""`compile_kwargs` changes how a model's graph is run, and not the report."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from exact_posteriors import KnownScale, line

import pminfluence as pmi
from pminfluence._graphs import compiling
from pminfluence._graphs.stacked import StackedProgram
from pminfluence._posterior.reading import read_question

OPTIONS = {"cutoff": "mean_plus_sd", "random_seed": 1, "progressbar": False}


def model(has_groups):
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=60), np.arange(60) % 6
    with pm.Model() as built:
        mean = pm.Normal("a") + pm.Normal("b") * x
        if has_groups:
            mean += pm.Normal("u", 0, pm.HalfNormal("tau"), shape=6)[groups]
        pm.Poisson("y", pm.math.exp(mean), observed=rng.poisson(np.exp(x / 2 + groups / 2)))
    return built


@pytest.fixture
def calls(monkeypatch):
    """The linker of each call of compiled code."""
    linkers, call = [], compiling.Compiled.__call__

    def counted(self, *inputs):
        linkers.append(type(self._function.maker.linker).__name__)
        return call(self, *inputs)

    monkeypatch.setattr(compiling.Compiled, "__call__", counted)
    return linkers


@pytest.mark.parametrize(
    ("mode", "has_groups", "linker"),
    [
        pytest.param("FAST_COMPILE", True, "VMLinker", marks=pytest.mark.pymc),
        pytest.param("NUMBA", False, "NumbaLinker", marks=pytest.mark.slow),
        pytest.param("JAX", True, "JAXLinker", marks=pytest.mark.slow),
    ],
)
def test_a_back_end_gives_the_same_report(mode, has_groups, linker, calls):
    if mode == "JAX":
        pytest.importorskip("jax")
    built = model(has_groups)
    expected = pmi.diagnose(built, **OPTIONS)
    assert not calls
    found = pmi.diagnose(built, compile_kwargs={"mode": mode}, **OPTIONS)
    assert set(calls) == {linker}
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-5, atol=1e-7)
    assert (found.drivers, found.caveats) == (expected.drivers, expected.caveats)


@pytest.mark.parametrize("given", ["NUMBA", {"mode": "NUMBER"}, {"speed": "high"}])
def test_what_pytensor_does_not_take_is_refused_at_once(given):
    with pytest.raises(pmi.InputError, match=r"compile_kwargs.*NUMBA"):
        pmi.diagnose(model(False), compile_kwargs=given)


def test_a_fit_says_that_it_was_not_compiled():
    fit = pmi.fit("dist ~ speed", pd.DataFrame({"speed": range(9), "dist": np.arange(9.0) % 4}))
    with pytest.warns(pmi.InfluenceWarning, match="compile_kwargs= was not used"):
        pmi.diagnose(fit, compile_kwargs={"mode": "FAST_COMPILE"}, **OPTIONS)


def test_long_chains_have_their_gradient_compiled(monkeypatch):
    x, y = line()
    x[4], y[4] = 25, -10
    known = KnownScale(x, y)
    monkeypatch.setattr("pminfluence._posterior.settling.COMPILING", 0)
    model = read_question(known.idata, known.model).with_model.model
    assert model.compiled(known.beta[0, :4]) is not model
    found = pmi.posterior_deletion(known.idata, known.model, quantities="beta", random_seed=1)
    assert found.method[4] == "chains"
    assert found.estimates.values[4] == pytest.approx(known.exact([4])[0], abs=0.03)


def test_a_scan_runs_on_stacks_as_pytensor_runs_it():
    """With a sequence, two lags, a fixed input and an output that is not fed back."""
    start, rate, inputs = pt.tensor(shape=(2,)), pt.scalar(), np.linspace(0, 1, 9)

    def step(value, older, last, rate):
        return rate * last - 0.2 * older + value, pt.log1p(pt.exp(800 * last))

    lags = [{"initial": start, "taps": [-2, -1]}, None]
    outputs = pytensor.scan(step, pt.as_tensor(inputs), lags, rate, return_updates=False)
    program, function = (
        StackedProgram([start, rate], outputs, 2),
        pytensor.function([start, rate], outputs),
    )
    starts, rates = (
        np.random.default_rng(0).uniform(1, 2, (3, 1, 2)),
        np.array([[0.3], [0.6], [0.9]]),
    )
    found = program([0, 1], starts, rates)
    assert program.widths([0, 1], starts, rates) != [0, 0]
    for i in range(3):
        np.testing.assert_allclose([x[i, 0] for x in found], function(starts[i, 0], rates[i, 0]))
