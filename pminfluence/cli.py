"""The command's arguments. Nothing heavy is imported here, so that help is instant."""

from collections.abc import Callable
from typing import Any

import click

from pminfluence import __version__

__all__ = ["main"]

_FILE_HELP = """FILE is a table (text, a workbook, Parquet, Stata, SPSS, SAS or R), - for standard
input, or a bundled data set: mroz, salinity, cabletv, rdchem, skewsim, sleepstudy, orthodont or
lalonde.
FORMULA may have group terms, such as (1 | g) and (x | g), and common functions, such as
log, sqrt, I, C and poly. No other code is run."""
_FAMILIES = (
    "normal, student_t, logistic, skew_normal, sahu_skew_normal, skew_t, contaminated_normal, "
    "power_exponential, slash(BASE) or a joint_ family. Fix a shape like 'student_t(nu=3)'."
)
_DIAGNOSE_EXAMPLES = """\b
Examples:
  pminfluence diagnose mroz "wage ~ age + education" --left 0 --posterior
  pminfluence diagnose lab.xlsx "lead ~ depth" --id sample --html report.html
  pminfluence diagnose sleepstudy "reaction ~ days + (days | subject)"
  pminfluence diagnose posterior.nc --quantity beta
  pminfluence diagnose posterior.nc --claim "beta[dose] > 0.5" --probability 0.9
"""
_COMPARE_EXAMPLES = """\b
Examples:
  pminfluence compare mroz "wage ~ age" --left 0 --family normal --family skew_t
"""


def _shared(command: Callable[..., Any]) -> Callable[..., Any]:
    def text(flag: str, metavar: str, meaning: str, **more: Any) -> Any:
        return click.option(flag, metavar=metavar, help=meaning, **more)

    options = [
        text("--left", "X", "Left censoring limit: a number, a column, or like 'log(dl)'."),
        text("--right", "X", "Right censoring limit, likewise."),
        text("--censoring", "COL", "Or a column of none, left, right and interval, or of < and >."),
        text("--censored", "COL", "A flag, or like 'status == 1'. --censoring is then its side."),
        text("--upper", "COL", "The upper ends of intervals."),
        text("--restrict", "TEXT", "Linear restrictions, like 'a + b = 1'.", multiple=True),
        text("--scale-by", "COL", "Give each level its own scale."),
        text("--weights", "COL", "Case weights: how many times each row counts."),
        text("--precision", "COL", "Inverse variances, like the weights of R's lm."),
        text("--method", "NAME", "ml (the default), em or map.", default="ml"),
        text(
            "--by",
            "COL",
            (
                "Judge the clusters of rows that share this column's value. A formula's own groups "
                "always are."
            ),
        ),
        text("--id", "COL", "Case labels. The default is data rows counted from 1."),
        click.option("--posterior", is_flag=True, help="Sample the posterior as well."),
        text("--seed", "N", "Random seed (default 0).", type=click.IntRange(0), default=0),
        text("--csv", "OUT", "Write the table as CSV."),
        click.option("--json", is_flag=True, help="Print one JSON object in place of the text."),
        text("--sep", "CHAR", "The file's separator: a character, tab or whitespace."),
        text("--decimal", "CHAR", "The file's decimal mark."),
        text("--encoding", "NAME", "The file's encoding."),
        text("--sheet", "NAME", "A workbook's sheet, by name or number."),
        text("--text", "COL", "Keep this column as it is written.", multiple=True),
        text("--missing", "WORD", "What means missing, in place of NA and so on.", multiple=True),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.group(
    epilog=_DIAGNOSE_EXAMPLES + _COMPARE_EXAMPLES.partition("Examples:\n")[2],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="pminfluence")
def main() -> None:
    """Which cases drive a fitted model, and how?"""


@main.command(
    help=f"Fit a regression, and say which cases drive it.\n\n{_FILE_HELP}\n\n"
    "Without FORMULA, FILE is a posterior in netCDF with a log_likelihood group, from any sampler.",
    epilog=_DIAGNOSE_EXAMPLES,
)
@click.argument("file")
@click.argument("formula", required=False)
@click.option(
    "--family", metavar="TEXT", default="normal", help=(f"The errors' distribution: {_FAMILIES}")
)
@_shared
@click.option(
    "--cutoff",
    metavar="RULE",
    default="calibrated",
    help="calibrated (the default), 'calibrated(level=0.01, n_sim=999)', 'mean_plus_sd(3.5)', "
    "'times_mean(2)', direction, or a number.",
)
@click.option("--var-name", metavar="NAME", help="A posterior's observed variable.")
@click.option("--quantity", metavar="NAME", multiple=True, help="Judge by this posterior variable.")
@click.option("--claim", metavar="TEXT", help="Say what this rests on, like 'b > 0.5'.")
@click.option("--probability", metavar="P", type=float, help="That the claim must reach (0.95).")
@click.option("--without", metavar="LABEL", multiple=True, help="Print the estimates without it.")
@click.option("--among", metavar="GROUPING", help="The labels of --without are of its groups.")
@click.option("--columns", metavar="COL", multiple=True, help="Show it, though it is not used.")
@click.option("--details", is_flag=True, help="Print all that was found.")
@click.option("--markdown", is_flag=True, help="Print the report as Markdown.")
@click.option("--netcdf", metavar="OUT", help="Store the report, for pmi.read_report.")
@click.option("--html", metavar="OUT", help="Write a self-contained page.")
@click.option("--jobs", metavar="N", type=click.IntRange(1), help="Refit in N processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Refit on this Dask cluster.")
def diagnose(**options: Any) -> None:
    _run("diagnose", options)


@main.command(
    short_help="Say which error distribution wins, and which cases decide that.",
    help=(
        "Fit several error distributions, and say which wins and which cases decide "
        f"that.\n\n{_FILE_HELP}"
    ),
    epilog=_COMPARE_EXAMPLES,
)
@click.argument("file")
@click.argument("formula")
@click.option("--family", metavar="TEXT", multiple=True, help=f"Twice or more: {_FAMILIES}")
@_shared
def compare(**options: Any) -> None:
    _run("compare", options)


def _run(command: str, options: dict[str, Any]) -> None:
    from pminfluence._command.console import reporting_failures

    with reporting_failures() as check_interrupt:
        from pminfluence._command.console import check_outputs

        check_outputs(options)
        from pminfluence._command import commands

        getattr(commands, command)(options, check_interrupt)
