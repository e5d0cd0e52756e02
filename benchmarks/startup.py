"""A new process's time, with an empty PyTensor cache (cold) and then with a used one (warm)."""

import os
import subprocess
import sys
import tempfile

from common import MROZ, heading, in_new_process, row, timed

FAMILIES = [
    "normal",
    "logistic",
    "student_t",
    "skew_normal",
    "sahu_skew_normal",
    "skew_t",
    "contaminated_normal",
    "power_exponential(eta=1.5)",
    "slash(normal, q=3)",
    "slash(student_t(nu=3), q=3)",
    "joint_normal",
    "joint_logistic",
    "joint_student_t(nu=3)",
    "joint_power_exponential(eta=2)",
]


def first_use(family: str) -> tuple[float]:
    import pymc  # noqa: F401

    import pminfluence as pmi

    def work() -> None:
        left = None if "joint" in family else 0
        pmi.local_influence(pmi.fit(MROZ, pmi.load_dataset("mroz"), family, left=left), "scale")

    return timed(work, 1)[:1]


def main() -> None:
    def seconds(*arguments: str, **options) -> float:
        command = [sys.executable, *arguments]
        return timed(
            lambda: subprocess.run(command, check=True, capture_output=True, **options), 1
        )[0]

    heading("Beyond importing PyMC", "Cold (s)", "Warm (s)")
    importing = min(seconds("-c", "import pymc") for _ in range(3))
    for family in [None, *FAMILIES]:
        with tempfile.TemporaryDirectory() as cache:
            env = {**os.environ, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            if family is None:
                command = ["-m", "pminfluence", "diagnose", "mroz", MROZ, "--left", "0"]
                row(
                    "`pminfluence diagnose`",
                    *(seconds(*command, env=env) - importing for _ in range(2)),
                )
            else:
                call = f"first_use({family!r})"
                row(f"`{family}`", *(in_new_process("startup", call, env=env)[0] for _ in range(2)))
    print(
        f"\nImporting PyMC: {importing:.2g} s. --help: "
        f"{seconds('-m', 'pminfluence', '--help'):.2g} s."
    )
