"""Data and clocks that the benchmarks share."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

MROZ = "wage ~ age + education + youngkids + experience"
NAMES = [f"x{j}" for j in range(1, 10)]
FORMULA = "y ~ " + " + ".join(NAMES)


def regression_data(n: int, errors: str = "normal") -> pd.DataFrame:
    """Ten columns with the intercept. With normal errors 30% of the responses lie below 0."""
    rng = np.random.default_rng(1)
    columns = {name: rng.standard_normal(n) for name in NAMES}
    y = rng.standard_normal(n)
    if errors in ("skew_normal", "skew_t"):
        y = (y + 3 * np.abs(rng.standard_normal(n))) / np.sqrt(10)
    if errors in ("skew_t", "slash_t"):
        y /= np.sqrt(rng.chisquare(5, n) / 5)
    if errors == "slash_t":
        y /= rng.random(n) ** (1 / 3)
    y += 0.5244 * np.sqrt(2)
    for values in columns.values():
        y += values / 3
    return pd.DataFrame({"y": y, **columns}, copy=False)


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The best time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_new_process(module: str, call: str, **options: Any) -> list[float]:
    """The numbers that a function of a benchmark returns, run in a fresh interpreter."""
    command = [sys.executable, "-c", f"import {module}; print(*{module}.{call})"]
    done = subprocess.run(
        command, cwd=Path(__file__).parent, capture_output=True, text=True, **options
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def in_r(script: str, job: str, data: pd.DataFrame, *numbers: float) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "data"), Path(folder, "result")
        data.to_numpy(float).T.tofile(source)
        command = [
            "Rscript",
            Path(__file__).with_name(script),
            job,
            source,
            ",".join(data),
            result,
            *map(str, numbers),
        ]
        subprocess.run(command, check=True, capture_output=True)
        values = np.fromfile(result)
    return float(values[0]), values[1:]


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
