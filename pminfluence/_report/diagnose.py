"""One call that says which cases drive a fit."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

from pminfluence._errors import FitError, InputError, NotIntegrableError, quietly, warn, warned
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.refits import Runner, generator
from pminfluence._influence.verdict import Cutoff, as_rule
from pminfluence._models.fit import fit_model
from pminfluence._models.sources import is_model
from pminfluence._posterior.influence import PosteriorInfluence, posterior_influence
from pminfluence._report.account import account_of
from pminfluence._report.examination import Settings, examine, examine_posterior, main_scheme
from pminfluence._report.report import Report
from pminfluence._types import Seed
from pminfluence.cutoffs import Calibrated


def diagnose(
    fit_or_model: Any,
    idata: Any = None,
    *,
    cutoff: Cutoff = "calibrated",
    var_name: str | None = None,
    by: Any = None,
    integrate: str | Sequence[str] | None = "auto",
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Report:
    """Say which cases drive a fit, and how.

    Parameters
    ----------
    fit_or_model : Fit, pm.Model or bambi.Model
        A model without a proper mode is judged by its posterior alone.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    cutoff : float, str or rule from ``pmi.cutoffs``, default "calibrated"
        What counts as surprising. The default simulates further while a verdict is in doubt; an
        ``n_sim`` that you give is obeyed. Where the model gives no way to simulate, the default
        falls back to the rule of thumb and says so.
    var_name : str, optional
        A model's observed variable, if it has several.
    by : column name or array, optional
        Judge clusters of cases.
    integrate : "auto", list of str or None, default "auto"
        As for ``fit_model``. The report then has a part for each grouping. ``None`` gives the
        joint mode. A ``Fit`` is judged as it was fitted.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    Report
    """
    if not isinstance(fit_or_model, Fit) and not is_model(fit_or_model):
        raise InputError(
            "diagnose takes a Fit, a pm.Model or a bambi.Model, not "
            f"{type(fit_or_model).__name__}. Make a Fit with pmi.fit(formula, data). For a "
            "posterior alone, use posterior_influence."
        )
    rule, runner = as_rule(cutoff, Calibrated()), Runner(executor, progressbar)
    may_fall_back = cutoff is None or (isinstance(cutoff, str) and cutoff == "calibrated")
    with quietly() as caveats:
        try:
            fit = _fit(fit_or_model, var_name, integrate)
        except (InputError, FitError) as error:
            if idata is None:
                raise
            own_rule = None if isinstance(rule, Calibrated) else rule
            given = {"var_name": var_name, "by": by, "cutoff": own_rule}
            try:
                alone = posterior_influence(idata, fit_or_model, integrate=integrate, **given)
            except NotIntegrableError:
                alone = posterior_influence(idata, fit_or_model, **given)
            cause = str(error).partition(" Use posterior_influence")[0]
            note = f"This report rests on the posterior alone. {cause}"
            found = examine_posterior(alone, note)
        else:

            def posterior(by: Any) -> PosteriorInfluence | None:
                if idata is None:
                    return None
                return posterior_influence(idata, fit, main_scheme(fit), var_name=var_name, by=by)

            settings = Settings(rule, may_fall_back, by, generator(random_seed), runner)
            found = examine(fit, posterior, settings)
    # The report doesn't show the direction, so a tie in it is no caveat here.
    unsaid = ["The largest eigenvalue is tied", *["This is the joint mode"] * (found.fit is None)]
    issued = warned(c for c in caveats if not c.startswith(tuple(unsaid)))
    earlier = fitted_of(found.fit).caveats if found.fit else []
    notes = tuple(dict.fromkeys([*found.notes, *earlier, *issued]))
    return Report(account_of(found, notes), found.fit)


def _fit(given: Any, var_name: str | None, integrate: Any) -> Fit:
    if isinstance(given, Fit):
        return given
    try:
        return fit_model(given, var_name=var_name, integrate=integrate)
    except NotIntegrableError as error:
        if integrate != "auto":
            raise
        warn(f"The latent effects were not integrated out. {error}")
        return fit_model(given, var_name=var_name)
