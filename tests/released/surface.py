"""What a program can rely on, as lines of text.

python tests/released/surface.py adds the lines of new names to surface.txt. None may ever go.
"""

import inspect
import json
import re
import tempfile
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import pminfluence as pmi
from pminfluence.cli import main

RECORD = Path(__file__).with_name("surface.txt")
FORMULA = "salinity ~ lag + discharge"


def arguments(name, function):
    yield name
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            yield f"{name}({'*' if argument.kind == argument.VAR_POSITIONAL else '**'})"
            continue
        yield f"{name}({argument.name})"
        if argument.kind != argument.KEYWORD_ONLY:
            yield f"{name}({argument.name}) at {place}"
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}={argument.default!r})"


def names():
    for module in (pmi, pmi.families, pmi.distributions, pmi.cutoffs):
        for name in module.__all__:
            public, title = getattr(module, name), f"{module.__name__}.{name}"
            if module is pmi.distributions:
                yield from arguments(title, public.dist)
            elif inspect.isfunction(public) or module is not pmi:
                yield from arguments(title, public)
            elif inspect.isclass(public) and issubclass(public, Exception):
                yield from (f"{title} is a {base.__name__}" for base in public.__mro__[1:-1])
            else:
                yield title


def flags():
    for name, command in main.commands.items():
        positional = [own for own in command.params if isinstance(own, click.Argument)]
        yield from (f"command {name} {own.name} at {i}" for i, own in enumerate(positional))
        for option in (own for own in command.params if own not in positional):
            default = option.default if isinstance(option.default, str | int) else None
            kind = "switch" if option.is_flag else f"default {default!r}"
            yield f"command {name} {option.opts[0]}: {kind}{', repeats' * option.multiple}"


def contents(name, value):
    if isinstance(value, xr.DataTree):
        for node in value.subtree:
            yield from (f"{name}{node.path} attribute {key}" for key in node.attrs)
            yield from (f"{name}{node.path} {k} {v.dims}" for k, v in node.variables.items())
    elif isinstance(value, xr.DataArray):
        yield f"{name} {value.dims}"
    elif isinstance(value, pd.DataFrame):
        yield f"{name} index {value.index.name}"
        yield from (f"{name} column {column}" for column in value.columns)
        yield from (f"{name} attribute {key}" for key in value.attrs)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from contents(f"{name}.{key}", item)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from contents(f"{name}[]", value[0])
    yield name


def members(name, result):
    for member in dir(result):
        if member.startswith("_") or member in ("count", "index"):
            continue
        try:
            value = getattr(result, member)
        except (AttributeError, pmi.InputError):
            continue
        if inspect.ismethod(value):
            yield from arguments(f"{name}.{member}", value)
        else:
            yield from contents(f"{name}.{member}", value)
    if hasattr(result, "to_dataframe"):
        yield from contents(f"{name}.to_dataframe()", result.to_dataframe())


def gaussian_posterior(fit):
    """Draws that need no sampler."""
    draws = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov(), (2, 500))
    variables = {n: (("chain", "draw"), draws[..., j]) for j, n in enumerate(fit.params.index)}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def outputs():
    data = pmi.load_dataset("salinity")
    data.loc[16, "salinity"] += 9
    fit, heavy = pmi.fit(FORMULA, data), pmi.fit(FORMULA, data, "student_t(nu=3)")
    idata = gaussian_posterior(fit)
    local, posterior = pmi.local_influence(fit), pmi.posterior_influence(idata, fit)
    report = pmi.diagnose(fit, idata, random_seed=0)
    results = {
        "fit": fit,
        "fit_model": pmi.fit_model(fit.model),
        "local_influence": pmi.local_influence(fit, cutoff="calibrated(n_sim=19)", random_seed=0),
        "case_deletion": pmi.case_deletion(fit),
        "leverage": pmi.leverage(fit),
        "prediction_influence": pmi.prediction_influence(fit, at=data.head(2)),
        "residuals": pmi.residuals(fit),
        "envelope": pmi.envelope(fit, n_sim=5, random_seed=0),
        "posterior_influence": posterior,
        "posterior_deletion": pmi.posterior_deletion(idata, fit, method="psis"),
        "agreement": pmi.agreement(local, posterior),
        "comparison_influence": pmi.comparison_influence(fit, heavy),
        "unmask": pmi.unmask(fit, random_seed=0),
        "fragility": pmi.fragility(fit, "discharge"),
        "goldfeld_quandt": pmi.goldfeld_quandt(fit, "lag"),
        "diagnose": report,
    }
    for name, result in results.items():
        yield from members(name, result)
    with tempfile.TemporaryDirectory() as folder:
        report.to_csv(Path(folder, "report.csv"))
        csv = pd.read_csv(Path(folder, "report.csv"))
    yield from (f"CSV column {i} is {name}" for i, name in enumerate(csv.columns))
    yield from (f"table column {i} is {name}" for i, name in enumerate(report.table.columns))
    yield from re.findall(r'meta name="pminfluence[^"]*"', report.to_html())
    families = ["--family", "normal", "--family", "logistic", "--json"]
    compared = CliRunner().invoke(main, ["compare", "salinity", FORMULA, *families]).stdout
    tables = {
        "fit.summary()": fit.summary(),
        "fit.predict()": fit.predict(),
        "fit.simulate()": fit.simulate(),
        "compare": pmi.compare({"a": fit}, {"a": idata}),
        "hypothesis_test": pmi.hypothesis_test(fit, "lag = 0"),
        "profile_shape": pmi.profile_shape(heavy, nu=[3, 4]),
        "contamination": pmi.contamination(fit, 1, [1]),
        "JSON": json.loads(report.to_json()),
        "netCDF ": report.to_datatree(),
        "command compare JSON": json.loads(compared),
    }
    for name, table in tables.items():
        yield from contents(name, table)


def surface():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.InfluenceWarning)
        return {*names(), *flags(), *outputs()}


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | surface())), "utf-8")
