"""Tables as other programs write them."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_fit, wells

import pminfluence as pmi
from pminfluence._tables import limits


@pytest.mark.parametrize("n_rows", [3, 100])
def test_comments_before_among_and_after_the_rows(n_rows, tmp_path):
    draws = pd.DataFrame(np.random.default_rng(0).normal(size=(n_rows, 4)).round(4))
    draws.columns = ["lp__", "accept_stat__", "beta.1", "sigma"]
    header, *rows = draws.to_csv(index=False).splitlines()
    settings = [f"#   setting_{i} = {i} (Default)" for i in range(45)]
    lines = [*settings, header, "# Step size = 0.9", "# 0.5, 0.4", *rows, "#", "#  0.1 seconds"]
    (tmp_path / "output.csv").write_text("\n".join(lines))
    pd.testing.assert_frame_equal(
        pmi.read_table(tmp_path / "output.csv").reset_index(drop=True), draws
    )


def test_a_label_that_begins_like_a_comment_stays(tmp_path):
    (tmp_path / "wells.csv").write_text("# Wells\nwell,depth\n# 1,3.5\n#2,4.5\nnorth,5\n")
    assert pmi.read_table(tmp_path / "wells.csv")["well"].tolist() == ["# 1", "#2", "north"]


@pytest.mark.parametrize("dtype", [object, "str", "string", "string[pyarrow]", "category"])
def test_a_laboratorys_remarks_however_they_are_held(dtype):
    data = wells()
    remarks = np.select([data["below"], data["true"] > 2], ["<", "E"], None)
    data["remark"] = pd.Series(remarks, dtype=object).astype(dtype).where(pd.notna(remarks))
    expected = pmi.fit("lead ~ depth", data, left=0.7)
    assert_same_fit(pmi.fit("lead ~ depth", data, censoring="remark"), expected)
    for flags in "remark == '<'", data["remark"] == "<":
        assert_same_fit(pmi.fit("lead ~ depth", data, censoring="left", censored=flags), expected)


def test_single_and_double_precision_are_one_response():
    data = wells()[["true", "depth"]]
    fits = [
        pmi.fit("log(true) ~ depth", own) for own in (data.astype("float32"), data, data + 1e-4)
    ]
    assert len(pmi.compare(dict(enumerate(fits[:2])))) == 2
    with pytest.raises(pmi.InputError, match="not of the same responses"):
        pmi.compare(dict(enumerate(fits[1:])))


def test_an_r_file_with_too_much_text_is_refused(tmp_path, monkeypatch):
    import rdata

    rdata.write_rds(tmp_path / "wells.rds", wells()[["site", "depth"]].astype({"site": object}))
    assert len(pmi.read_table(tmp_path / "wells.rds")) == 48
    monkeypatch.setattr(limits, "MOST_R_TEXTS", 47)
    with pytest.raises(pmi.InputError, match="write_parquet"):
        pmi.read_table(tmp_path / "wells.rds")
