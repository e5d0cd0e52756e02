"""python benchmarks/claims.py [NAME ...] [--again]: what a claim costs, on the real analyses.

With --again, nutpie samples without the fewest units found.
"""

import argparse
import logging
import time
import warnings
from typing import Any

import numpy as np
import pymc as pm
from analyses import ANALYSES, row_terms, sample
from common import heading, row

import pminfluence as pmi

CLAIMS = {
    "job_training": ("att", 0.3, 0.95),
    "vaccine_trials": ("at_35", -1.0, 0.9),
    "sleep_heavy_tails": ("daily", 7.5, 0.9),
    "kidney_infections": ("female", 0.5, 0.95),
    "theophylline": ("half_life", 7.0, 0.9),
    "baseball": ("home", 0.0, 0.95),
    "nile": ("fall", 150.0, 0.95),
    "contraception": ("urban_gap", 0.1, 0.9),
    "galaxies": ("far_centre", 30.0, 0.9),
    "volatility": ("last_scale", 1.5, 0.8),
    "verbal_aggression": ("b_anger", 0.0, 0.95),
}
"""Each is that a quantity lies above a bound, with a probability."""


def timed_report(name: str, idata: Any, **options: Any) -> tuple[float, pmi.Report]:
    model, start = ANALYSES[name](), time.process_time()
    report = pmi.diagnose(model, idata, random_seed=1, progressbar=False, **options)
    return time.process_time() - start, report


def sampled_without(name: str, rows: np.ndarray) -> Any:
    with ANALYSES[name]() as model:
        pm.Potential("taken_out", -row_terms(model)[np.flatnonzero(rows)].sum())
    return sample(name, model, random_seed=2, draws=2500)["posterior"]


def check(name: str, report: pmi.Report) -> None:
    quantity, bound, _ = CLAIMS[name]
    for kind, part in {"rows": report, **report.groups}.items():
        if fewest := part.claim.fewest:
            again = float((sampled_without(name, part.rows_of(fewest))[quantity] > bound).mean())
            ours = part.claim.fewest_probability
            print(f"  Without {kind} {fewest}: {ours:.3f}, and sampled again {again:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CLAIMS))
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--print", action="store_true", help="each report with its claim")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    heading("Analysis", "Claim", "Report (s)", "With the claim (s)", "Ratio")
    for name in options.names:
        quantity, bound, probability = CLAIMS[name]
        idata, claim = sample(name, ANALYSES[name](), random_seed=1), f"{quantity} > {bound:g}"
        alone, _ = timed_report(name, idata)
        both, report = timed_report(name, idata, claim=claim, probability=probability)
        row(name, f"`{claim}`", alone, both, both / alone)
        if options.print:
            print(report)
        if options.again:
            check(name, report)


if __name__ == "__main__":
    main()
