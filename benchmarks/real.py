"""python benchmarks/real.py [NAME ...] [--at-mode] [--seed 1]: `diagnose` on real analyses.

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
from common import heading, row

import pminfluence as pmi


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ANALYSES))
    parser.add_argument("--at-mode", action="store_true", help="with the mode's half too")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    heading("Analysis", "Sampling (s)", "`diagnose` (s)", "Ratio", "By chains", "Largest error")
    ratios, tables = [], []
    for name in options.names:
        model, start = ANALYSES[name](), time.process_time()
        idata = sample(name, model, random_seed=options.seed)
        middle = time.process_time()
        report = pmi.diagnose(model, idata, at_mode=options.at_mode, random_seed=options.seed)
        theirs, ours = middle - start, time.process_time() - middle
        ratios.append(ours / theirs)
        tables.append(table := against_long_chains(name, report))
        parts = [own for own in report.groups.values() if len(own.table) < len(report.table)]
        n_chains = sum(int((own.deletion.method == "chains").sum()) for own in (report, *parts))
        row(
            name,
            theirs,
            ours,
            ratios[-1],
            str(n_chains),
            (table["ours"] - table["move"]).abs().max(),
        )
    scores = pd.concat(tables)["score"]
    print(f"\nThe median ratio is {np.median(ratios):.2f}, and the largest {max(ratios):.2f}.")
    print(f"{np.mean(scores.abs() < 2):.1%} of {len(scores)} moves lie within two combined errors.")


if __name__ == "__main__":
    main()
