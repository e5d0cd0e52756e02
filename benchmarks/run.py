"""python benchmarks/run.py [PART ...] prints the tables of README.md here."""

import importlib
import os
import platform
import sys
import warnings
from importlib.metadata import version

import pminfluence as pmi

PARTS = [
    "peers",
    "mixed",
    "hierarchies",
    "scaling",
    "small_data",
    "own_models",
    "backends",
    "startup",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"Unknown part {unknown.pop()}. Choose from: {', '.join(PARTS)}.")
    warnings.simplefilter("ignore", pmi.InfluenceWarning)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("pymc", "pytensor", "numpy", "scipy")
    )
    print(f"Python {platform.python_version()}, {packages}; {os.cpu_count()} cores")
    for part in sys.argv[1:] or PARTS:
        importlib.import_module(part).main()
