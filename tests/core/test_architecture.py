"""docs/architecture.md names only files and classes that exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
QUOTED = set(re.findall(r"`([^`\n]+)`", (ROOT / "docs/architecture.md").read_text()))
FILES = [*(ROOT / "pminfluence").rglob("*.py*"), *(ROOT / "tests").rglob("*.py")]


def test_its_files_exist():
    named = {text for text in QUOTED if re.fullmatch(r"[\w/]+\.pyi?", text)}
    assert len(named) > 25
    paths = [path.as_posix() for path in FILES]
    assert not [name for name in named if not any(path.endswith(f"/{name}") for path in paths)]


def test_its_classes_and_their_members_exist():
    source = "\n".join(path.read_text() for path in FILES if path.suffix == ".py")
    named = [text.partition(".") for text in QUOTED if re.fullmatch(r"[A-Z][a-z]\w+(\.\w+)?", text)]
    assert len(named) > 20
    assert not [name for name, _, _ in named if not re.search(rf"^class {name}\b", source, re.M)]
    assert not [member for _, _, member in named if member and f"def {member}(" not in source]
