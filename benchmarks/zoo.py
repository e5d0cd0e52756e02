"""python benchmarks/zoo.py [NAME ...]: `diagnose` against PyMC's sampling of the same model."""

import logging
import runpy
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from common import heading, row, timed

import pminfluence as pmi

ZOO = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "zoo" / "zoo.py"))


def sample(name: str, **options: Any) -> Any:
    model = ZOO["model_of"](name, True)
    options |= {"chains": 2, "random_seed": 1, "progressbar": False}
    return model.fit(**options) if name in ZOO["BAMBI"] else pm.sample(model=model, **options)


def main(names: list[str]) -> None:
    """PyTensor's cache is warm, and each side gets a model that it has not seen."""
    heading("Model", "`diagnose` (s)", "Sampling (s)", "Ratio")
    pmi.diagnose(pmi.fit("wage ~ age", pmi.load_dataset("mroz")), cutoff=1.0)
    ratios = []
    for name in names:
        sample(name, draws=10, tune=10)
        theirs, idata = timed(partial(sample, name), 1)
        model = ZOO["model_of"](name, True)
        ours, _ = timed(partial(pmi.diagnose, model, idata, random_seed=0), 1)
        ratios.append(ours / theirs)
        row(name, ours, theirs, ratios[-1])
    print(f"\nThe median ratio is {np.median(ratios):.2f}, and the largest {max(ratios):.2f}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    main(sys.argv[1:] or list(ZOO["ZOO"]))
