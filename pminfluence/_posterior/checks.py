"""Whether the draws can be trusted: that they are the model's, have mixed, and miss no region."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy import special

from pminfluence._core import budget
from pminfluence._core.arrays import Array, largest
from pminfluence._core.budget import is_late
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.notes import Code, Note, optional
from pminfluence._core.wording import Items, counted, listing, quoted
from pminfluence._data.posterior_trees import flat, variables_in
from pminfluence._fitting.objective import weighted_terms
from pminfluence._models.case_model import CaseModel
from pminfluence._models.sampled import Sampled
from pminfluence._posterior.chains import Densities, Metric, State, step
from pminfluence._posterior.monte_carlo import mean_error, spread_out, thinned

# The look for regions that the draws never visit, and that no weights on them can therefore see.
# Another mode is sought by short chains from the prior. A bound of the likelihood's range is sought
# by stretching the draws until some case is impossible.

OUT_OF_TIME = Note("The time limit was reached. Raise time_limit=.", Code.OUT_OF_TIME)

_N_CHAINS, _N_STEPS = 16, 4
"""A mode that draws a fifth of the prior's mass is then missed in 3% of looks."""
_ROUND, _MOST_ROUNDS = 8, 8
"""Iterations. A chain stops when it has reached the draws, or has come to rest elsewhere."""
_CLOUD = 256
"""Draws that stand for all."""
_MOST_DISCRETE, _MOST_NEIGHBOURS = 16, 32
"""Discrete coordinates, those with the fewest values first; and the values next to theirs that no
draw has, each of which gets a chain."""
_STRETCHES = 1.5, 2.5
"""Of the draws about their mean."""


@dataclass(frozen=True, eq=False)
class Regions:
    cloud: Array
    """Some of the draws."""
    modes: Array
    """Modes × a few states of each × coordinates."""
    log_volumes: Array
    """Of each mode, less that of the draws."""
    beyond_bounds: Array
    """Points near the draws that the priors allow, and some case doesn't."""
    cut: Note | None
    """Why the look is not whole, if it isn't."""


def look(model: CaseModel, points: Array, is_exempt: Array) -> Regions:
    """`is_exempt` marks the discrete coordinates that the weights sum out."""
    rng, cloud = np.random.default_rng(0), points[spread_out(len(points), _CLOUD)]
    discrete = np.flatnonzero(~model.is_continuous & ~is_exempt)
    ranges = np.ptp(points[:, discrete], axis=0)
    with np.errstate(all="ignore"):
        starts = _neighbours(model, points, discrete[np.argsort(ranges)[:_MOST_DISCRETE]])
        modes, log_volumes = starts[:, None], np.zeros(len(starts))
        if model.graph.has_gradient and not is_late():
            starts = np.vstack([starts, _from_the_prior(model, cloud, rng)])
            modes, log_volumes = _modes(model, cloud, starts, rng)
        beyond = beyond_bounds(model, cloud)
    cut = (
        Note(
            "Many discrete values never moved in the draws, and may move once a unit is left "
            "out. Sum "
            "them out of the model."
        )
        if np.sum(ranges == 0) > _MOST_DISCRETE
        else None
    )
    return Regions(cloud, modes, log_volumes, beyond, OUT_OF_TIME if is_late() else cut)


def _neighbours(model: CaseModel, points: Array, discrete: Array) -> Array:
    """Each is the draw that comes nearest to that value, moved there."""
    starts = points[:0]
    for j in discrete.tolist():
        visited = np.unique(points[:, j])
        values = np.setdiff1d([visited - 1, visited + 1], visited)
        own = points[np.abs(points[:, [j]] - values).argmin(axis=0)]
        own[:, j] = values
        starts = np.vstack([starts, own[model.allows(own)]])
    return starts[:_MOST_NEIGHBOURS]


def _from_the_prior(model: CaseModel, cloud: Array, rng: np.random.Generator) -> Array:
    """From the normal law that fits the prior's gradient, so that an improper one serves too.

    A vague prior's draws lie too far out to come back soon, so every other start is nearer.
    """
    values, gradients = cloud[:, model.is_continuous], model.prior_gradients(cloud)
    means, spreads = values.mean(axis=0), values.std(axis=0)
    precisions = -np.mean((values - means) * gradients, axis=0) / spreads**2
    near = np.maximum(
        8 * spreads, np.where(model.graph.is_bounded[model.is_continuous], 1, 1.5 * np.abs(means))
    )
    far = np.where(
        model.graph.is_bounded[model.is_continuous], np.maximum(4 * spreads, 2), 10 * near
    )
    widths = np.fmin(precisions**-0.5, far)
    centres = means + np.clip(np.nan_to_num(gradients.mean(axis=0) * widths**2), -near, near)
    widths = np.where(np.arange(_N_CHAINS)[:, None] % 2, widths, np.minimum(widths, near))
    # Each coordinate gets the whole range of its law.
    shares = rng.permuted(np.tile(np.arange(_N_CHAINS)[:, None] + 0.5, len(means)), axis=0)
    starts = cloud[spread_out(len(cloud), _N_CHAINS)]
    starts[:, model.is_continuous] = centres + widths * special.ndtri(shares / _N_CHAINS)
    return starts


def _modes(
    model: CaseModel, cloud: Array, starts: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    densities, continuous = Densities(model, np.ones((1, model.n_cases))), model.is_continuous
    known = densities.at(cloud[None])
    metric = Metric.of(cloud[None][..., continuous], known.gradients)
    margins = cloud.std(axis=0)
    lows, highs = cloud.min(axis=0) - margins, cloud.max(axis=0) + margins
    usual, noise = np.nanmedian(known.logp), np.nanstd(known.logp)
    state = densities.at(starts[:, None])
    state = state.take(np.isfinite(state.logp[:, 0]))
    sizes = (
        0.5
        * continuous.sum() ** -0.25
        / np.sqrt(1 + np.abs(metric.force(state.gradients)).max(axis=2) / 30)
    )
    last, modes, log_volumes = np.full(len(sizes), -np.inf), [], []
    for _ in range(_MOST_ROUNDS):
        if not len(sizes) or is_late():
            break
        states = []
        for _ in range(_ROUND):
            jittered = sizes * rng.uniform(0.5, 1.0, sizes.shape)
            state, moved = step(densities, state, metric, jittered, _N_STEPS, rng)
            sizes = sizes * np.where(
                moved.acceptance > 0.7, 1.6, np.where(moved.acceptance > 0.01, 0.6, 0.3)
            )
            states.append(state)
        points, logp, gradients = (np.concatenate(parts, axis=1) for parts in zip(*states))
        is_home = ((points[:, -1] >= lows) & (points[:, -1] <= highs)).all(axis=1)
        is_home &= logp[:, -1] > usual - 3 * noise
        at_rest = ~is_home & (np.abs(logp.mean(axis=1) - last) < max(noise, 1.0))
        at_rest &= (np.diff(logp, axis=1) != 0).sum(axis=1) >= 3
        modes += list(points[at_rest])
        log_volumes += [_log_volume(own) - _usual_volume(known) for own in gradients[at_rest]]
        goes_on = ~(is_home | at_rest)
        state, sizes, last = state.take(goes_on), sizes[goes_on], logp.mean(axis=1)[goes_on]
    return np.reshape(modes, (len(modes), _ROUND, cloud.shape[1])), np.array(log_volumes)


def _log_volume(gradients: Array) -> float:
    """Roughly. In a funnel's neck the density is high, and yet there is little mass."""
    return float(-np.log(np.mean(gradients**2, axis=0) + 1e-300).sum() / 2)


def _usual_volume(known: State) -> float:
    """From as few states, so that it has the same bias."""
    gradients = known.gradients[0]
    groups = np.array_split(gradients, max(2 * len(gradients) // _ROUND, 1))
    return float(np.nanmean([_log_volume(group) for group in groups]))


def beyond_bounds(model: CaseModel, cloud: Array) -> Array:
    offsets = (cloud - cloud.mean(axis=0)) * model.is_continuous
    stretches = np.resize(_STRETCHES, len(cloud))[:, None]
    points = cloud + (stretches - 1) * offsets
    return points[np.isneginf(model.logp(points, np.ones(model.n_cases)))]


# Whether the draws are this model's posterior.

_NOT_THIS_MODELS = "The posterior is not this model's"
_REMEDY = "Pass the one that was sampled from this model, with these data."
_OTHER_DENSITY = (
    "The posterior may not be this model's: the log-density that the sampler recorded is not "
    f"the model's, as when the priors or the predictors differ. {_REMEDY}"
)
_NOT_THE_POSTERIOR = (
    "These draws are not the model's posterior: they may be variational, or another "
    "approximation's. Their covariance with the log-density's gradient is not what true draws "
    "have. Every figure from them may be wrong, even in sign. Sample by NUTS, or call "
    "pmi.diagnose(model) without the draws."
)
_OF_OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump", "scaling", "variable_inclusion"}
"""Statistics that PyMC's steps record, but for NUTS."""
_GRADIENTS = 1000
"""With so many, a gradient's mean is known to about 0.03 of its s.d."""
_MOST_COORDINATES = 40
"""Each further coordinate is another chance of a false alarm."""
_CLEAR_GAP, _CLEAR_SCORE = 0.25, 6.0
"""To refuse draws, a gap must be both large and far beyond its Monte Carlo error."""


def check_belongs(sampled: Sampled, terms: Array | None) -> None:
    tree, observed_model = sampled.tree, sampled.given_effects
    objective = observed_model.objective
    recorded = variables_in(tree, "observed_data").get(observed_model.response_name)
    if recorded is not None and (responses := observed_model.observed()).size:
        values = recorded.values.ravel()
        responses = responses[:, 0] if values.size == len(responses) else responses.ravel()
        if values.size != responses.size or not np.allclose(
            values, responses, 1e-6, 0, equal_nan=True
        ):
            raise InputError(f"{_NOT_THIS_MODELS}: it was given other responses. {_REMEDY}")
    if changed := sampled.changed_data():
        raise InputError(
            f"{_NOT_THIS_MODELS}: it was given other values of {quoted(changed)}. Pass the model "
            "itself, and the data that the posterior records are judged."
        )
    if sampled.lacks_variables:
        # `density_caveats` tells of it.
        return
    natural = observed_model.natural_draws(sampled.posterior)
    probes = np.linspace(0, len(natural) - 1, 5).astype(int)
    points = objective.points(natural[probes])
    gaps = np.abs(objective.natural(points) - natural[probes])
    if not (gaps <= 1e-3 * natural.std(axis=0) + 1e-5 * np.abs(natural).max(axis=0) + 1e-12).all():
        raise InputError(f"{_NOT_THIS_MODELS}: its draws lie outside the model's range. {_REMEDY}")
    if terms is not None and (
        terms.shape != (len(natural), objective.n_cases)
        or not np.allclose(terms[probes], weighted_terms(objective, points), 1e-4, 1e-4)
    ):
        raise InputError(
            f"{_NOT_THIS_MODELS}: its log_likelihood is not what the model gives at its draws. "
            f"{_REMEDY} If it was, delete that group, and it is computed anew."
        )


def density_caveats(sampled: Sampled) -> list[Note]:
    caveats: list[Note] = []
    unchecked = "could not be checked that {} are this model's posterior."
    with optional(caveats, Note(f"It {unchecked.format('the draws')}")):
        if (points := sampled.sampler_points) is None:
            lacking = sampled.as_sampled.lacking_variables(sampled.posterior)
            text = f"The draws lack {quoted(lacking)}, so it {unchecked.format('they')}"
            return [Note(text, is_warning=False)]
        is_recorded = _records_the_density(sampled, points)
        if is_recorded is False:
            caveats.append(Note(_OTHER_DENSITY, Code.OTHER_DENSITY))
        # A sampler that records the model's own density has sampled it.
        if not is_recorded and _fails_steins_identity(sampled, points):
            return [
                Note(" ".join([*map(str, caveats), _NOT_THE_POSTERIOR]), Code.NOT_THE_POSTERIOR)
            ]
    return caveats


def _records_the_density(sampled: Sampled, points: Array) -> bool | None:
    """None where the sampler kept no log-density that can be set against the model's."""
    graph, statistics = sampled.model.graph, variables_in(sampled.tree, "sample_stats")
    # nutpie has its own name for it.
    recorded = statistics.get("lp", statistics.get("logp"))
    is_single = any(rv.dtype == "float32" for rv in graph.rvs)
    is_whole = len(graph.model.free_RVs) == len(graph.rvs)
    # In a compound step NUTS records it before the others move, and plain HMC that of a proposal.
    is_nuts_alone = graph.is_continuous.all() and _OF_OTHER_STEPS.isdisjoint(statistics)
    if (
        recorded is None
        or recorded.size != len(points)
        or is_single
        or not (is_whole and is_nuts_alone)
    ):
        return None
    probes = spread_out(len(points), 5)
    expected = sampled.model.logp(points[probes], sampled.everyone)
    # Some samplers record the potential energy.
    return bool(
        min(np.ptp(flat(recorded)[probes, 0] + sign * expected) for sign in (1, -1)) <= 0.01
    )


def _fails_steins_identity(sampled: Sampled, points: Array) -> bool:
    """True draws have E[g] = 0 and Cov(θ, g) = −I for the gradient g, unless the density ends."""
    n_chains, model = sampled.posterior.sizes["chain"], sampled.model
    if not model.is_continuous.any():
        return False
    count = np.clip(budget.CHECKING_DRAWS / model.cost, _GRADIENTS / 5, _GRADIENTS)
    chosen = points[thinned(len(points), n_chains, count)]
    with np.errstate(all="ignore"):
        if len(beyond_bounds(model, chosen[spread_out(len(chosen), 64)])):
            raise UnsupportedError("The model's density ends near them.")
    gradients = model.logp_and_gradient(chosen, sampled.everyone)[1]
    if not np.isfinite(gradients).all():
        raise UnsupportedError("The model's gradient is not finite at some of them.")
    values, continuous = points[:, model.is_continuous], chosen[:, model.is_continuous]
    spreads = values.std(axis=0)
    too_alike = UnsupportedError(
        "The draws are too few or too alike to span all the parameters. Sample for longer."
    )
    if not spreads.all():
        raise too_alike
    # Where a correlation was lost, the gradient is wider than a coordinate's own spread explains.
    columns = np.argsort(-gradients.std(axis=0) * spreads)[:_MOST_COORDINATES]
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(values[:, columns].T)))
    except np.linalg.LinAlgError:
        raise too_alike from None
    standard = np.linalg.solve(root, (continuous - values.mean(axis=0))[:, columns].T).T
    gradients = gradients[:, columns] @ root
    products = (standard[:, :, None] * gradients[:, None] + np.eye(len(root))).reshape(
        len(continuous), -1
    )
    series = np.hstack([products, gradients])
    errors = mean_error(series.reshape(n_chains, -1, series.shape[1]))
    return bool((np.abs(series.mean(axis=0)) > np.maximum(_CLEAR_GAP, _CLEAR_SCORE * errors)).any())


# Whether the sampler has done its job, as far as its draws show.

_HIGH_R_HAT = 1.01
"""The bar of Vehtari et al. (2021), which PyMC warns by too."""
UNMIXED_R_HAT = 1.05
"""Vehtari et al. (2021) ask for the first. Beyond the second no verdict can be trusted."""
_USELESS_R_HAT = 1.1
"""Beyond it the chains are of different laws, and no figure of theirs means anything."""
_MOST_RANKED = 12
"""ArviZ's R-hat ranks the draws, which is slow. So only those that look worst get it."""
_MOST_COMPONENTS = 10
"""A longer vector is effects, and not a mixture's components."""
_SWITCHED = 0.1
"""Sorting K independent normal draws leaves 0.68 of their variance for K = 2, and 0.2 for K = 10.
If it leaves less than this, the components are well apart but change places."""


def check_not_stuck(values: Array) -> None:
    if not np.ptp(values, axis=0).any():
        raise InputError(
            "The draws never move: the sampler was stuck at one point, so they say nothing of the "
            "posterior. Check the model with model.debug(), and sample again."
        )


def sampler_caveats(
    tree: xr.DataTree, values: Array, names: list[str], n_chains: int
) -> list[Note]:
    caveats = []
    diverging = variables_in(tree, "sample_stats").get("diverging")
    if diverging is not None and (count := int(diverging.sum())):
        caveats.append(
            Note(
                f"The sampler had {counted(count, 'divergence')}, so the posterior's figures may "
                "be biased. Raise target_accept, or reparameterise the model."
            )
        )
    moves = np.ptp(values.reshape(n_chains, -1, values.shape[1]), axis=1).any(axis=1)
    if not moves.all():
        return [
            *caveats,
            Note(
                f"{int(np.sum(~moves))} of the {n_chains} chains never moved, so the chains have "
                "not mixed, and the posterior's figures may be wrong. Sample again, from other "
                "starting values.",
                Code.STUCK_CHAINS,
            ),
        ]
    if switched := _switched(values, names, n_chains):
        caveats.append(
            Note(
                f"The components of {quoted(switched)} have switched labels, so their posterior "
                "means say nothing. Give them an order in the model, or judge quantities that "
                "don't depend on it.",
                Code.SWITCHED_LABELS,
            )
        )
    if (poor := (each := r_hats(values, n_chains)) > _HIGH_R_HAT).any():
        caveats.append(_high_r_hat(np.array(names)[poor], each[poor].max()))
    return caveats


def r_hats(values: Array, n_chains: int) -> Array:
    """The rank-normalised R-hat of the columns that look worst, and 1 for the others."""
    ratios = np.ones(values.shape[1])
    if len(values) < 8 * n_chains:
        return ratios
    chains = values.reshape(n_chains, -1, values.shape[1])
    half = chains.shape[1] // 2
    halves = chains[:, : 2 * half].reshape(2 * n_chains, half, -1)
    with np.errstate(all="ignore"):
        variances = halves.var(axis=1)
        # How far the half-chains differ, in their means and in their spreads.
        gaps = halves.mean(axis=1).var(axis=0) / variances.mean(axis=0)
        gaps = np.where(
            variances.any(axis=0), gaps + np.log(variances + 1e-300).var(axis=0) / 2, -1
        )
        worst = largest(gaps, min(_MOST_RANKED, int(np.sum(gaps >= 0))))
        if len(worst):
            split = (halves if n_chains == 1 else chains)[..., worst]
            ratios[worst] = np.nan_to_num(array_stats.rhat(split, chain_axis=0, draw_axis=1), nan=1)
    return ratios


def _switched(values: Array, names: list[str], n_chains: int) -> list[str]:
    """The short vectors whose components have changed places, within chains or between them."""
    places: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        places.setdefault(name.partition("[")[0], []).append(j)
    switched = []
    for variable, columns in places.items():
        if not 2 <= len(columns) <= _MOST_COMPONENTS or (values[:, columns] % 1 == 0).all():
            continue
        drawn, ordered = values[:, columns], np.sort(values[:, columns], axis=1)
        if (share := ordered.var(axis=0).sum() / (drawn.var(axis=0).sum() + 1e-300)) > 0.5:
            continue
        mixes_once_sorted = (
            r_hats(drawn, n_chains).max() > UNMIXED_R_HAT > r_hats(ordered, n_chains).max()
        )
        if drawn.var(axis=0).all() and (share < _SWITCHED or mixes_once_sorted):
            switched.append(variable)
    return switched


def beyond_use(caveats: list[Note], asked: Array | None = None, n_chains: int = 1) -> Note | None:
    """Why the draws say nothing. Where labels have switched, what was `asked` may still mix."""
    by_code = {note.code: note for note in caveats}
    if stuck := by_code.get(Code.STUCK_CHAINS):
        return stuck
    high = by_code.get(Code.HIGH_R_HAT)
    switched = by_code.get(Code.SWITCHED_LABELS)
    if switched:
        mixes = asked is not None and r_hats(asked, n_chains).max() <= _USELESS_R_HAT
        return None if mixes else switched
    return high if high and high.about > _USELESS_R_HAT else None


def gravest(caveats: list[Note]) -> Note | None:
    """The one, if any, that undoes every verdict, and so is said before them."""
    for note in caveats:
        is_unmixed = note.code is Code.HIGH_R_HAT and note.about > UNMIXED_R_HAT
        if is_unmixed or note.code in (
            Code.STUCK_CHAINS,
            Code.SWITCHED_LABELS,
        ):
            return note
    return None


def _high_r_hat(names: Items, largest: float) -> Note:
    return Note(
        f"R-hat is above 1.01 for {listing(names, 4)} (up to {largest:.3f}), so the chains "
        + (
            "may not have mixed. Sample for longer."
            if largest <= 1.05
            else "have not mixed. Sample for longer, or write the model in another way."
        ),
        Code.HIGH_R_HAT,
        largest,
    )
