"""A file as people really save it gives the same table as the clean one."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import pminfluence as pmi

TABLE = pd.DataFrame(
    {
        "site name": ["Zürich", "São Paulo", "Malmö, SE", "Café", "Oslo"],
        "income": [1234.5, 98765.25, -2100.0, 0.125, 1e6],
        "größe": [1.234, np.nan, 3.5, 4.25, 5.125],
        "count": [1, 2, 3000, 4, 5],
    },
    pd.RangeIndex(1, 6, name="case"),
)
CLEAN = TABLE.to_csv(index=False)
GERMAN = TABLE.to_csv(index=False, sep=";", decimal=",")


def read(content, **options):
    return pmi.read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def saved(method, **options):
    buffer = io.BytesIO()
    getattr(TABLE, method)(buffer, index=False, **options)
    return buffer.getvalue()


def assert_same(found):
    pd.testing.assert_frame_equal(found, TABLE, check_dtype=False, check_exact=True)
    assert [dtype.kind for dtype in found.dtypes[1:]] == ["f", "f", "i"]


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "whitespace": TABLE.to_csv(index=False, sep=" ", na_rep="NA").replace(" 4", "\t  4"),
    "decimal commas": GERMAN,
    "declared separator": f"sep=;\n{GERMAN}",
    "thousands": CLEAN.replace("98765.25", '"98,765.25"').replace("3000", '"3,000"'),
    "german thousands": GERMAN.replace("98765,25", "98.765,25").replace("3000", "3.000"),
    "french thousands": GERMAN.replace("98765,25", "98\u202f765,25"),
    "accounting": CLEAN.replace("-2100.0", '"($2,100.00)"').replace("0.125", "12.5%"),
    "title": f"Survey of sites, 2024\nExported on Monday\n\n{CLEAN}",
    "padded title": f"Survey;;;\n;;;\n{GERMAN};;;\n;;;\n",
    "empty columns": "".join(f",{line},,\n\n" for line in CLEAN.splitlines()),
    "spaces": GERMAN.replace(";", "  ; "),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ["n/a", ".", "-", "#N/A", "NULL"]
    },
    "xlsx": saved("to_excel", startrow=2, startcol=1),
    "parquet": saved("to_parquet"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants(name):
    assert_same(read(VARIANTS[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,1097900,,3012\n", "as notes or totals"),
        (CLEAN + "\nSource: the survey\n", "as notes or totals"),
        (CLEAN.replace("count\n", "count\n,EUR,m,pcs\n"), "as units"),
    ],
)
def test_what_is_assumed_is_said(content, message):
    with pytest.warns(pmi.InfluenceWarning, match=message):
        assert_same(read(content))


@pytest.mark.parametrize(
    ("text", "code_page"),
    [(CLEAN, "cp1252"), ("город,доход\nМосква,1\nНовосибирск,2\nЕкатеринбург,3\n", "cp1251")],
)
def test_a_code_page_is_named_and_never_guessed(text, code_page):
    with pytest.raises(pmi.InputError, match="--encoding"):
        read(text.encode(code_page))
    assert read(text.encode(code_page), encoding=code_page).equals(read(text))


def test_stata(tmp_path):
    table = pd.DataFrame({"y": [1.5, np.nan], "g": pd.Categorical(["a", "b"]), "k": [1, 99]})
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"k": {99: "top"}})
    found = pmi.read_table(tmp_path / "t.dta")
    assert found.fillna({"y": 0}).to_dict("list") == {"y": [1.5, 0], "g": ["a", "b"], "k": [1, 99]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y\n1,5\n2,25\n", {"y": [1.5, 2.25]}),
        ("body mass\n1.234\n2\n", {"body mass": [1.234, 2]}),
        ('"y" "x"\n"1" 5 6\n"2" 7 8\n', {"column_1": [1, 2], "y": [5, 7], "x": [6, 8]}),
        (",y\n0,5\n1,7\n", {"column_1": [0, 1], "y": [5, 7]}),
        ("# y x\n1 2\n3 4\n", {"y": [1, 3], "x": [2, 4]}),
        ("land,2019,2020\na,1,2\nb,3,4\n", {"land": ["a", "b"], "2019": [1, 3], "2020": [2, 4]}),
        ("y;c\n<0,5;none\n2,5;left\n", {"y": ["<0.5", "2.5"], "c": ["none", "left"]}),
        ('y,note\n1,"two\nlines"\n2,a;b\n', {"y": [1, 2], "note": ["two\nlines", "a;b"]}),
        (
            "y,ok\n0.1234567890123456789,TRUE\n2,false\n",
            {"y": [0.1234567890123456789, 2], "ok": [True, False]},
        ),
    ],
)
def test_small_files(text, expected):
    assert read(text).to_dict("list") == expected


def test_labels_stay_as_they_are_written():
    text = "code,version,n,y\n007,1.1,5,1\n7,1.10,6,2\n"
    labels = [list(read(text, index=name).index) for name in ("code", "Version", "n")]
    assert labels == [["007", "7"], ["1.1", "1.10"], [5, 6]]


def test_options_settle_what_is_ambiguous():
    text = "y\tx\n1,234\t1\n2,500\t2\n"
    with pytest.raises(pmi.InputError, match="'1,234' in row 1.*--decimal"):
        read(text)
    assert read(text, decimal=",")["y"].tolist() == [1.234, 2.5]
    assert read(text, decimal=".")["y"].tolist() == [1234, 2500]
    assert read("y:x\n1:2\n", sep=":").shape == (1, 2)

    book = io.BytesIO()
    with pd.ExcelWriter(book) as writer:
        TABLE.head(4).to_excel(writer, sheet_name="old", index=False)
        TABLE.to_excel(writer, sheet_name="new", index=False)
    with pytest.raises(pmi.InputError, match="'old', 'new'.*--sheet"):
        read(book.getvalue())
    for sheet in ("New", 2):
        assert_same(read(book.getvalue(), sheet=sheet))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("1,2\n3,4\n5,6\n", "no header"),
        ("y,x\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 values"),
        ('y,x\n1,"a\n2,b\n3,c\n', "quote opens on line 2"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not a table"),
        (VARIANTS["xlsx"][:200], "damaged"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_named(content, message):
    with pytest.raises(pmi.InputError, match=message):
        read(content)


def test_stray_words_are_an_error_and_limits_are_censoring():
    rows = [f"{i % 7 + i / 10},{i}" for i in range(30)]
    with pytest.raises(pmi.InputError, match="row 31 has 'lost'"):
        pmi.fit("y ~ x", read("\n".join(["y,x", *rows, "3,lost"])))
    with pytest.warns(pmi.InfluenceWarning, match="2 responses written with < or >"):
        fit = pmi.fit("Y ~ X", read("\n".join(["y,x", *rows, "<0.5,1", "> 9,2"])))
    plain = read("\n".join(["Y,X", *rows, "0.5,1", "9,2"]))
    assert fit.loglik == pmi.fit("Y ~ X", plain, censoring=["none"] * 30 + ["left", "right"]).loglik
    assert "read as censored" in pmi.diagnose(fit, cutoff=9).caveats[0]
