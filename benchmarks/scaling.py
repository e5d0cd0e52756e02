"""Time and memory as the rows grow tenfold."""

import tracemalloc
from collections.abc import Callable

from common import FORMULA, heading, in_new_process, regression_data, row, timed
from peers import tobit_work

import pminfluence as pmi


def report(data) -> None:
    pmi.diagnose(pmi.fit(FORMULA, data, left=0), random_seed=0).to_html()


def slash_t(data) -> None:
    fit = pmi.fit(FORMULA, data, "slash(student_t(nu=5), q=3)")
    for scheme in ("case_weight", "scale", "response", "covariate"):
        pmi.local_influence(fit, scheme, covariate="x1" if scheme == "covariate" else None)


JOBS: dict[str, tuple[Callable, str, list[int]]] = {
    "Tobit fit and three curvatures": (tobit_work, "normal", [10**5, 10**6, 10**7]),
    "That fit, `diagnose` and its page": (report, "normal", [10**5, 10**6, 10**7]),
    "Slash-t fit and four curvatures": (slash_t, "slash_t", [10**5, 10**6]),
}


def measure(name: str, n: int) -> tuple[float, float]:
    """Seconds, and the peak of the bytes allocated beyond the input."""
    work, errors, _ = JOBS[name]
    work(regression_data(1000, errors))
    data = regression_data(n, errors)
    data.loc[5, "y"] += 12
    seconds, _ = timed(lambda: work(data) and None, 3 if n < 10**6 else 1)
    tracemalloc.start()
    work(data)
    return seconds, tracemalloc.get_traced_memory()[1]


def main() -> None:
    heading("Work", "Rows", "Seconds", "µs a row", "Added peak (MB)", "Over the design matrix")
    for name, (_, _, sizes) in JOBS.items():
        for n in sizes:
            seconds, peak = in_new_process("scaling", f"measure({name!r}, {n})")
            row(
                name,
                f"{n:,}",
                seconds,
                1e6 * seconds / n,
                round(peak / 1e6),
                f"{peak / (80 * n):.2g}×",
            )
