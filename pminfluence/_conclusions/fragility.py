"""How few cases a conclusion rests on."""

from dataclasses import dataclass
from typing import Any

from pminfluence._core.arrays import Seed
from pminfluence._core.errors import InputError, check_choice, check_share
from pminfluence._core.runner import generator
from pminfluence._core.wording import TRIAL, counted, listing, printable, wrapped
from pminfluence._data.posterior_trees import is_posterior
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._mode.fragility import fit_fragility
from pminfluence._posterior.reading import read_posterior
from pminfluence._posterior.removal import posterior_fragility
from pminfluence._results.fewest import Overturning
from pminfluence._results.result import Interval, from_to
from pminfluence._results.units import Units, units_of

_WHAT = {"sign": "its sign", "significance": "significance"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fragility:
    """What ``fragility`` returns.

    Attributes
    ----------
    param, change : str
    cases : list
        The fewest labels found. A smaller set may exist. If ``achieved`` is false, the set that
        came closest.
    achieved : bool
        Whether a real refit without them shows the change.
    fit : Fit or None
        That refit. A posterior has none: its set is confirmed by its weights or by chains.
    share : float
        Their share of the cases.
    direction : {"loses", "gains", "reverses"}
        What the change does: the estimate loses or gains significance, or reverses its sign.
    """

    param: str
    change: str
    cases: list[Any]
    achieved: bool
    fit: Fit | None
    share: float
    direction: str
    _found: Overturning
    _max_share: float
    _noun: str

    def __repr__(self) -> str:
        name, count = printable(self.param), counted(len(self.cases), self._noun)
        move = move_text(self)
        if not self.achieved:
            return wrapped(
                f"No set of up to {self._max_share:.0%} of the {self._noun}s was found without "
                f"which {name} {self.direction} {_WHAT[self.change]}. The closest, {count}, moves "
                f"it {move}."
            )
        which = f"{count} ({self.share:.1%} of them: {listing(self.cases, 12)})"
        if self._noun == TRIAL.word:
            which = f"{TRIAL.naming(self.cases)}, which is {self.share:.1%} of them all"
        return wrapped(
            f"Without {which}, {name} "
            f"{self.direction} {_WHAT[self.change]}. Its "
            f"{'estimate' if self.fit else 'posterior mean'} and interval go {move}."
        )


def fragility(
    fit: Any,
    param: str,
    change: str = "sign",
    *,
    level: float = 0.05,
    max_share: float = 0.3,
    by: Any = None,
    model: Any = None,
    data: Any = None,
    random_seed: Seed = None,
) -> Fragility:
    """The fewest cases found whose removal changes an estimate's sign or its significance.

    Parameters
    ----------
    fit : Fit, InferenceData or DataTree
        For a posterior, the estimate is its mean.
    param : str
    change : {"sign", "significance"}
        Significance is by the two-sided Wald test. An estimate that has it must lose it, and one
        that lacks it must gain it. In a posterior, the central interval must take in 0,
        or leave it.
    level : float, default 0.05
        Of that test.
    max_share : float, default 0.3
        The largest share of the cases that may be removed.
    by : str or array, optional
        Remove whole groups, as in ``case_deletion``. ``cases`` are then their labels.
    model : Fit, pm.Model or bambi.Model, optional
        A posterior's. Without it the draws can only be reweighted.
    data : DataFrame, optional
        For a posterior, as in ``posterior_influence``.
    random_seed : int, optional
        For a posterior.

    Returns
    -------
    Fragility

    Notes
    -----
    Fragility, and a comparison's ``flips``, remove half as many cases as a linear prediction says
    are needed, refit, and repeat. Near the end they try several candidates by refits, and then put
    back any case that is not needed. A fresh fit confirms the result. A smaller set may exist.

    References
    ----------
    Broderick, Giordano and Meager (2020). An automatic finite-sample robustness metric.
    arXiv:2011.14999.

    Nguyen, Giordano, Meager and Broderick (2024). Sensitivity of MCMC-based analyses to small-data
    removal. arXiv:2408.07240.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.fragility(fit, "discharge", "significance").cases
    [24, 5, 11, 23, 17]
    """
    check_choice("change", change, ("sign", "significance"))
    check_share("level", level)
    check_share("max_share", max_share)
    if is_posterior(fit):
        posterior = read_posterior(fit, model, data=data)
        units, rng = posterior.units(by, may_be_trials=True), generator(random_seed)
        overturning = posterior_fragility(posterior, units, param, change, level, max_share, rng)
        return fragility_result(param, change, units, overturning, max_share, None)
    fitted = fitted_of(fit)
    if model is not None or data is not None:
        raise InputError(
            "model= and data= go with a posterior. A Fit knows its own, so leave them out."
        )
    units = units_of(fitted, by)
    overturning, refitted = fit_fragility(fit, units, param, change, level, max_share)
    return fragility_result(param, change, units, overturning, max_share, refitted)


def intervals_in(result: Fragility) -> tuple[Interval, Interval]:
    return result._found.before, result._found.after  # noqa: SLF001


def move_text(result: Fragility) -> str:
    return from_to(*intervals_in(result), result._found.error)  # noqa: SLF001


def fragility_result(
    param: str,
    change: str,
    units: Units,
    overturning: Overturning,
    max_share: float,
    refit: Fit | None,
) -> Fragility:
    return Fragility(
        param=param,
        change=change,
        cases=units.labels[overturning.positions].tolist(),
        achieved=overturning.achieved,
        fit=refit,
        share=len(overturning.positions) / units.total,
        direction="reverses"
        if change == "sign"
        else "loses"
        if overturning.before.side
        else "gains",
        _noun=units.noun,
        _found=overturning,
        _max_share=max_share,
    )
