"""python benchmarks/real.py [NAME ...] [--no-mode] [--seed 1]: `diagnose` on real analyses.

It is set against the sampler's CPU time, and its moves against those of long chains. Each time is
of the first call on that model, compiling included.
"""

import argparse
import logging
import time
import warnings

import numpy as np
import pandas as pd
from analyses import ANALYSES, against_long_chains, sample
from analyses.simulated import SIMULATED
from common import heading, row

import pminfluence as pmi

MODELS = ANALYSES | SIMULATED


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--no-mode", action="store_true", help="with at_mode=False")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    heading("Analysis", "Sampling (s)", "`diagnose` (s)", "Ratio", "Unchecked", "Largest error")
    ratios, tables = [], []
    for name in options.names:
        model, start = MODELS[name](), time.process_time()
        idata = sample(name, model, random_seed=options.seed)
        middle = time.process_time()
        report = pmi.diagnose(model, idata, at_mode=not options.no_mode, random_seed=options.seed)
        theirs, ours = middle - start, time.process_time() - middle
        ratios.append(ours / theirs)
        error = np.nan
        if name in ANALYSES:
            tables.append(table := against_long_chains(name, report))
            error = (table["ours"] - table["move"]).abs().max()
        statuses = report.checks["status"].drop("likelihood", errors="ignore")
        row(name, theirs, ours, ratios[-1], str((statuses == "unchecked").sum()), error)
    print(f"\nThe median ratio is {np.median(ratios):.2f}, and the largest {max(ratios):.2f}.")
    if tables:
        scores = pd.concat(tables)["score"].abs()
        print(f"{np.mean(scores < 2):.1%} of {len(scores)} moves lie within two combined errors.")


if __name__ == "__main__":
    main()
