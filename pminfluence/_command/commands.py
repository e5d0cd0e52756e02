"""`diagnose` and `compare`, from their options to their output, and where their refits run."""

import contextlib
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pminfluence._command.console import show
from pminfluence._conclusions import comparison
from pminfluence._core.errors import FitError, InputError, check_choice, check_share
from pminfluence._core.notes import Note, quietly, warned
from pminfluence._core.wording import listing, named, printable, quoted, text_table, wrapped
from pminfluence._data import frames
from pminfluence._data.frames import SOURCES, load_dataset
from pminfluence._data.posterior_trees import opened
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._regression.fit import from_arguments
from pminfluence._report.diagnose import diagnose as make_report
from pminfluence._report.files import write_whole
from pminfluence._report.report import Report, made_by, printed
from pminfluence._report.storage import as_csv, as_json
from pminfluence._results.verdict import as_rule
from pminfluence._tables.reader import labelled_by, read_table
from pminfluence.families._catalogue import as_family

# Where the command's refits run.


@contextmanager
def executor_for(jobs: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    if jobs and scheduler:
        raise InputError("Give --jobs or --scheduler, not both.")
    if scheduler:
        with _cluster(scheduler) as executor:
            yield executor
    elif jobs and jobs > 1:
        with _processes(jobs) as executor:
            yield executor
    else:
        yield None


@contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(
        jobs, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    except BaseException as error:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        if isinstance(error, BrokenExecutor):
            raise FitError("A worker process died, perhaps for memory. Use fewer --jobs.") from None
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Run: pip install 'pminfluence[dask]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {quoted([address])}. Check the address, and that it "
            "runs."
        ) from None
    with client:
        if not client.nthreads():
            raise InputError(f"The Dask cluster at {quoted([address])} has no workers. Start some.")
        yield client.get_executor()


# diagnose and compare, from their options to their output.

Options = dict[str, Any]
_NETCDF = (".nc", ".nc4", ".netcdf", ".h5", ".hdf5")
_USUAL = {"family": "normal", "method": "ml"}
_NOT_OF_THE_REPORT = (
    *("html", "csv", "netcdf", "json", "details", "markdown", "without", "among", "jobs"),
    "scheduler",
)
_OF_A_REGRESSION = (
    *("left", "right", "censoring", "censored", "upper", "restrict", "scale_by", "weights"),
    *("precision", "id", "posterior", "sep", "decimal", "encoding", "sheet", "text", "missing"),
)


def diagnose(options: Options, check_interrupt: Callable[[], None]) -> None:
    as_rule(options["cutoff"], 0.0)
    given = {name: options[name] for name in ("cutoff", "by", "var_name")}
    given |= {"quantities": list(options["quantity"]) or None, "random_seed": options["seed"]}
    given |= {"claim": options["claim"], "columns": options["columns"]}
    if options["probability"] is not None:
        if options["claim"] is None:
            raise InputError("--probability is what a claim must reach. Add --claim.")
        check_share("--probability", options["probability"])
        given["probability"] = options["probability"]
    with executor_for(options["jobs"], options["scheduler"]) as executor:
        if options["formula"] is None:
            report = make_report(_stored_posterior(options), executor=executor, **given)
        else:
            if given["quantities"] and not options["posterior"]:
                raise InputError("--quantity names a variable of the posterior. Add --posterior.")
            if options["claim"] is not None and not options["posterior"]:
                raise InputError("--claim is about the posterior. Add --posterior.")
            with quietly() as notes:
                data = _table(options)
            warned(notes)
            fit = _fit(options, data, options["family"])
            fitted_of(fit).caveats[:0] = [Note(note.without_cells or note.text) for note in notes]
            idata = _sample(fit, options, check_interrupt)
            report = make_report(fit, idata, executor=executor, **given)
    check_interrupt()
    report = made_by(report, _command_line(options))
    if options["html"]:
        report.to_html(options["html"])
    if options["csv"]:
        report.to_csv(options["csv"])
    if options["netcdf"]:
        report.to_netcdf(options["netcdf"])
    forms = {"json": report.to_json, "details": report.details, "markdown": report.to_markdown}
    if chosen := next((form for flag, form in forms.items() if options[flag]), None):
        show(chosen())
    elif options["without"]:
        show(text_table(_without(report, options["among"], options["without"]), blank=True))
    else:
        show(printed(report, "--details"))


def _command_line(options: Options) -> list[str]:
    """That makes the same report, and writes nothing. Its file is named without the folder."""
    file = Path(options["file"]).name
    words = ["pminfluence", "diagnose", *filter(None, [file, options["formula"]])]
    usual = _USUAL | {"cutoff": "calibrated", "seed": 0}
    for name, given in sorted(options.items()):
        if name not in ("file", "formula", *_NOT_OF_THE_REPORT) and given != usual.get(name):
            flag, values = (
                f"--{name.replace('_', '-')}",
                given if isinstance(given, tuple) else [given],
            )
            words += [
                flag if value is True else f"{flag}={value}"
                for value in values
                if value is not False
            ]
    return words


def _without(report: Report, grouping: str | None, texts: tuple[str, ...]) -> pd.DataFrame:
    if grouping is not None:
        check_choice("grouping", grouping, report.groups)
        report = report.groups[grouping]
    labels = {printable(label): label for label in report.table.index}
    return report.estimates_without([labels.get(text, text) for text in texts]).rename_axis(None)


def compare(options: Options, check_interrupt: Callable[[], None]) -> None:
    families = list(dict.fromkeys(str(as_family(text)) for text in options["family"]))
    if len(families) < 2:
        raise InputError("compare needs two families or more: --family normal --family student_t")
    data = _table(options)
    fits = {family: _fit(options, data, family) for family in families}
    idatas = {name: _sample(fit, options, check_interrupt) for name, fit in fits.items()}
    by, noun = options["by"], "case" if options["by"] is None else "cluster"
    table = comparison.compare(fits, idatas if options["posterior"] else None, by=by)
    best, second = table.index[:2]
    lead = table.loc[second, "aic"] - table.loc[best, "aic"]
    verdict, flips = f"{best} fits best, by {lead:.3g} in AIC over {second}.", []
    if all(fitted_of(fits[name]).objective.is_sum_over_cases for name in (best, second)):
        flips = comparison.comparison_influence(fits[best], fits[second], by=by).flips
        verdict += (
            f" That rests on {named(noun, flips, 12)}: refits without "
            f"{'it' if len(flips) == 1 else 'them'} favour {second}."
            if flips
            else f" No set of up to 30% of the {noun}s was found to reverse that."
        )
    check_interrupt()
    if options["csv"]:
        write_whole(options["csv"], as_csv(table))
    if options["json"]:
        models = {
            name: {**row, "params": fits[name].params.to_dict(), "se": fits[name].se.to_dict()}
            for name, row in table.to_dict("index").items()
        }
        content = {"best": best, "n_cases": fits[best].n_cases, "models": models}
        show(as_json(content | {"flips": flips, "verdict": verdict}))
        return
    criteria = [
        name for name in ("loglik", "aic", "bic", "caic", "hqic", "elpd_loo") if name in table
    ]
    show(f"{text_table(table, decimals=dict.fromkeys(criteria, 2))}\n\n{wrapped(verdict)}")


def _stored_posterior(options: Options) -> xr.DataTree:
    file = options["file"]
    if file in ("-", *SOURCES) or Path(file).suffix.lower() not in _NETCDF:
        raise InputError(
            'A table needs a FORMULA after it, such as "y ~ x". Only a posterior in a .nc file '
            "needs none."
        )
    unused = [name for name in _OF_A_REGRESSION if options[name] not in (None, (), False)]
    unused += [name for name, usual in _USUAL.items() if options[name] != usual]
    if unused:
        flags = listing([f"--{name.replace('_', '-')}" for name in unused])
        raise InputError(f"{flags} is for a table with a FORMULA. Leave it out for a posterior.")
    return opened(file, "idata.to_netcdf(path)")


def _table(options: Options) -> pd.DataFrame:
    file, label = options["file"], options["id"]
    if file in SOURCES and not Path(file).is_file():
        data = load_dataset(file)
        return data if label is None else labelled_by(data, frames.column(data, label))
    if file != "-" and not Path(file).expanduser().exists():
        raise InputError(
            f"There is no file {quoted([file])}. Check the path, or name a bundled data set: "
            f"{listing(SOURCES)}."
        )
    reading = {name: options[name] for name in ("sep", "decimal", "encoding", "sheet")}
    reading |= {name: options[name] or None for name in ("text", "missing")}
    return read_table(file, index=label, **reading)


def _fit(options: Options, data: pd.DataFrame, family: str) -> Fit:
    names = ("left", "right", "censoring", "censored", "upper", "scale_by", "weights", "precision")
    columns = {name: options[name] for name in names}
    for side in ("left", "right"):
        with contextlib.suppress(TypeError, ValueError):
            columns[side] = float(columns[side])
    restrictions = list(options["restrict"]) or None
    given = options["formula"], data, family, columns, restrictions, None, options["method"]
    return Fit(from_arguments(*given, {}, runs_any_code=False))


def _sample(fit: Fit, options: Options, check_interrupt: Callable[[], None]) -> Any:
    if not options["posterior"]:
        return None
    # PyMC draws its progress on standard output, which is for results.
    with contextlib.redirect_stdout(sys.stderr):
        idata = fit.sample(random_seed=options["seed"], progressbar=sys.stderr.isatty())
    check_interrupt()
    return idata
