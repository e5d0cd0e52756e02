"""Some of the benchmark's analyses, against long chains without each unit."""

import json

import analyses
import numpy as np
import pytest

import pminfluence as pmi

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")]


@pytest.mark.parametrize("name", ["vaccine_trials", "baseball", "kidney_infections"])
def test_the_moves_are_those_of_long_chains(name):
    model = analyses.ANALYSES[name]()
    report = pmi.diagnose(model, analyses.sample(name, model), at_mode=False)
    table = analyses.against_long_chains(name, report)
    allowed = (
        0.08 + 0.1 * table["move"].abs() + 3 * np.hypot(table["mcse"], table["error"].clip(0, 0.12))
    )
    assert len(table) >= 10
    assert ((table["ours"] - table["move"]).abs() < allowed).all()
    assert not any(
        json.loads(own.to_json())["unsettled"] for own in (report, *report.groups.values())
    )
