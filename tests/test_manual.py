"""Runs every example, and every Python snippet of the README and the docs: make examples"""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pminfluence as pmi

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"(?<![\w.])([-+]?\d+(?:\.\d+)?)"
EXPECTED = {
    "alcantara_salinity": "0.23 102.56",
    "alcantara_simulations": "kurtosis",
    "bambi_clusters": "school G is surprising",
    "compare_error_laws": "confirmed by refits",
    "ferreira_simulation": "lowered, case_weight: flagged [58]",
    "liu_restrictions": "p = 0.0116",
    "mroz_tobit": "are surprising under the model",
    "oliveira_mroz": "-1416.821",
    "own_model": "plate 17",
    "river_gauge": "Without row 1964-01-01",
    "zevallos_salinity": "points at nothing: a tie; the residuals at case 1 ",
}


def output_of(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


# A program that today's manual still shows is run as that.
SHOWN = {"\n".join(blocks(page, "python")) for page in PAGES}
RELEASED = [
    path
    for path in sorted((ROOT / "tests/released/manual").glob("*.txt"))
    if path.read_text(encoding="utf-8") not in SHOWN
]


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example(path, tmp_path):
    replicates = ["10"] if "simulations" in path.stem else []
    analysis, conclusion = output_of(tmp_path, path, *replicates).split("Conclusion:")
    assert EXPECTED[path.stem] in re.sub(r"\s+", " ", analysis)
    assert conclusion


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_snippets_run_and_print_what_the_page_shows(page, tmp_path):
    printed = output_of(tmp_path, "-c", "\n".join(blocks(page, "python")))
    assert printed
    for shown in blocks(page, "text"):
        assert all(part in printed for part in shown.split("…\n"))
    for shown in blocks(page, "output"):
        for part in shown.split("…"):
            assert_printed_but_for_chance(part, printed)


def whatever_the_last_digit(text):
    """That decides some words, and whether a check's range has two ends."""
    text = re.sub(r"over (?=0\.99)|, which is borderline", "", " ".join(text.split()))
    return re.sub(r"(steady|changes) (0\.\d+) (?!to )", r"\1 \2 to \2 ", text)


def assert_printed_but_for_chance(shown, printed):
    """What was sampled differs between machines. Its words must hold, and its figures nearly."""
    shown, printed = map(whatever_the_last_digit, (shown, printed))
    pieces = re.split(NUMBER, shown)
    match = re.search(NUMBER.join(map(re.escape, pieces[::2])), printed)
    assert match, f"{shown}\nis not in\n{printed}"
    # The page has the truth. Four errors are an eighth of an interval, or 0.06 of a chance.
    allowed = {}
    for figures in re.findall(rf"{NUMBER} \[{NUMBER}, {NUMBER}\]", shown):
        allowed |= dict.fromkeys(figures, (float(figures[2]) - float(figures[1])) / 8)
    for ours, theirs in zip(pieces[1::2], match.groups()):
        last_digit = 10.0 ** -len(ours.partition(".")[2])
        gap = allowed.get(ours, max(3 * last_digit, 0.06))
        assert float(theirs) == pytest.approx(float(ours), abs=gap), shown


@pytest.mark.parametrize("path", RELEASED, ids=lambda p: p.stem)
def test_a_program_of_the_released_manual_runs(path, tmp_path):
    assert output_of(tmp_path, path)


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert all(f"::: pminfluence.{name}\n" in reference for name in pmi.__all__)
    for module in (pmi, pmi.families, pmi.distributions, pmi.cutoffs):
        for name in module.__all__:
            public = getattr(module, name)
            assert public.__doc__, name
            if inspect.isfunction(public):
                arguments = inspect.signature(public).parameters
                assert all(re.search(rf"\b{a}\b", public.__doc__) for a in arguments), name


FUNCTIONS = [name for name in pmi.__all__ if inspect.isfunction(getattr(pmi, name))]


@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_functions_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = getattr(pmi, name).__doc__
    test = doctest.DocTestParser().get_doctest(text, {"pmi": pmi}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
