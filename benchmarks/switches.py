"""Each heuristic of tuning, and a patch that switches it off."""

from unittest.mock import patch

import numpy as np

from pymc_ram._adaptation import (
    confinement,
    population,
    searching,
    thinning,
    tilt,
    tpcn,
    tpcn_counts,
    tuner,
    turns,
)
from pymc_ram._adaptation.annealing import (
    course,
    emulated_population,
    kept_kernel,
    rounds,
    surrogate_chain,
)
from pymc_ram._adaptation.fast_start import axes, curvature, rule_phase, schedule, suggestions, tails, trial
from pymc_ram._adaptation.modes import by_group, check, climb, distinct, peaks, screen, search
from pymc_ram._adaptation.transport import adaptation, conditional, marginal, orders
from pymc_ram._kernels import mixture
from pymc_ram._kernels import population as corrected_scan
from pymc_ram._surrogate import design, noise_scale
from pymc_ram._surrogate.network import layers, outputs
from pymc_ram._surrogate.network import regressor as network
from pymc_ram._surrogate.radial import fit, frontier, regressor, settings_search

_from_draws, _end_trial = suggestions.from_draws, trial.Trial.end
_use = tpcn.TPCNAdaptation.use


def _sphere(_halves, S, *_):
    return np.broadcast_to(np.eye(S.shape[1]), S.shape)


def _unshrunk(halves, S, within_draw=False):
    return suggestions.whiten(suggestions._scatter(halves, within_draw), S)


def _earning_nothing(self):
    _end_trial(self)
    self.progress.earned[:] = 0.0


def _never_trusting(self, transport, is_strong, neck):
    _use(self, transport, is_strong=False, neck=neck)


def _unflattened(self, _level, *given, explore=surrogate_chain.SurrogateChain.explore):
    return explore(self, -np.inf, *given)


def _fixed(name):
    """An emulator's setting stays as it begins."""

    def kept(change):
        return lambda settings: change(settings)._replace(**{name: getattr(settings, name)})

    def all_kept(changes):
        return lambda *given: list(map(kept, changes(*given)))

    kinds = "general_changes", "input_changes"
    return patch.multiple(
        settings_search, **{kind: all_kept(getattr(settings_search, kind)) for kind in kinds}
    )


def _adam(self, gradient, step, direction=layers._Soap.direction):
    with patch.multiple(layers, _EARLY_BASES=(), _BASIS_EVERY=10**9):
        return direction(self, gradient, step)


def _without_places(self, oracle, dependencies, build=network.NetworkRegressor.__init__):
    build(self, oracle, dependencies)
    self._inputs, self._is_place = dependencies.inputs, np.zeros(len(dependencies.inputs), bool)


def _equal_weights(self, *given, weights=network.NetworkRegressor._weights):
    return np.ones_like(weights(self, *given))


def _unflattened_kernel(inner, emulator, *given, exact=kept_kernel.exact):
    return exact(inner, emulator._replace(level=-np.inf), *given)


def _one_draw(scan, point, blocks, draws=None, sweep=corrected_scan.sweep_reversibly):
    return sweep(scan, point, blocks, 1)


def _unsigned(x, may_flip, *given, images=by_group.images):
    return images(x, np.zeros_like(may_flip), *given)


def _nothing(*_):
    return None


FAST_START = {
    "Axis search": patch.object(axes.AxisSearch, "begin", lambda *_: 0),
    "Curvature": patch.object(curvature.CurvaturePhase, "begin", lambda *_: 0),
    "Trust in one that repeats": patch.object(curvature, "_ALIKE", 0.0),
    "Covariance": patch.object(suggestions, "from_draws", _sphere),
    "Its shrinkage": patch.object(suggestions, "from_draws", _unshrunk),
    "Taking it within draws": patch.object(suggestions, "from_draws", lambda h, S, *_: _from_draws(h, S)),
    "Spikes": patch.object(suggestions, "from_spikes", _sphere),
    "The trial's veto": patch.object(trial, "_CLEARLY", 1e6),
    "Quick rescaling": patch.object(rule_phase, "RESCALE_FROM", np.inf),
    "The same at a low rate": patch.object(rule_phase, "_TOO_FEW", 0.0),
    "The first counter": patch.object(schedule, "first_counter", lambda _: 1.0),
    "The counter after `cov`": patch.object(schedule, "trusting_counter", rule_phase.first_counter),
    "Its cut while climbing": patch.object(rule_phase, "_CLIMBERS_CUT", 1.0),
    "The tail guard": patch.object(tails.TailGuard, "cap", _nothing),
    "Its allowance for better shapes": patch.object(trial.Trial, "end", _earning_nothing),
}

PROPOSALS = {
    "The check for a better mode": patch.object(searching.SearchingTuner, "_is_due", False),
    "Cooling on a compiled density": patch.object(check, "_MOST_RISES", 0),
    "Mirror images": patch.object(screen, "images", lambda *_: ()),
    "Scans along the axes": patch.object(screen, "_on_axes", lambda _, mode: mode.call.x[None]),
    "Bringing an escaped chain back": patch.object(confinement.Confinement, "has_escaped", _nothing),
    "Spikes with no valley": patch.object(distinct, "_SPIKE", np.inf),
    "Resting": patch.object(tuner.MetropolisTuner, "may_rest", False),
    "The tilt": patch.object(tilt.Tilt, "toward", _nothing),
    "Linear moves beside a map": patch.object(mixture, "MAP_SHARES", (0.0, mixture.MAP_SHARES[1])),
    "Redrawing a latent coordinate": patch.object(mixture, "MAP_SHARES", (mixture.MAP_SHARES[0], 0.0)),
    "Trust in a strong map": patch.object(tpcn.TPCNAdaptation, "use", _never_trusting),
    "Caution with a poor fit": patch.object(tpcn, "_GOOD_FIT", 1e-9),
    "The sign of heavy tails": patch.object(tpcn_counts, "_GAUSSIAN_NEARNESS", np.inf),
    "A wider box in heavy tails": patch.object(adaptation, "_WIDEST", 1.0),
    "The order for a neck": patch.object(orders, "from_neck", _nothing),
    "Scales in a map": patch.object(conditional, "_MOST_IN_SCALE", 0),
    "Free marginals": patch.object(marginal, "_PRIOR_POINTS", 1e12),
    "More iterations with a map": patch.object(thinning, "_MAPS_MARGIN", 1.0),
}

EMULATOR = {
    "Scans of the inputs": patch.object(search, "_TURNING", np.inf),
    "Cooling": patch.object(course.Course, "_can_afford_cooling", False),
    "A ceiling while cooling": patch.object(
        emulated_population.EmulatedPopulation, "ceiling", property(lambda _: np.inf, _nothing), create=True
    ),
    "Bounds while cooling": patch("pymc_ram._adaptation.modes.prior._REACH", 1e6),
    "Waiting at a temperature": patch.object(rounds, "_MOST_WAITS", 0),
    "Climbs from calls that stand out": patch.object(peaks, "_PATIENCE", 0),
    "More climbs on a rugged density": patch.object(peaks, "_NEW_HEIGHT", np.inf),
    "Following the residuals": patch.object(peaks, "_TELLING", np.inf),
    "Looking across an interval's ends": patch.object(peaks, "_AT_AN_END", np.inf),
    "Climbing from a high call": patch.object(course, "_MOST_SURPRISES", 0),
    "Checking a shrunken chain": patch.object(surrogate_chain, "_SHRUNK", 0.0),
    "Reusing slopes": patch.object(climb, "_MOST_REUSES", 0),
    "Lengthening a rough mode's axes": patch.object(design.Axes, "lengthen", _nothing),
    "Calling nearer": patch.object(
        regressor.RadialRegressor, "_promising", property(lambda _: (), _nothing), create=True
    ),
    "The frontier": patch.object(frontier, "_PATIENCE", 0),
    "Reaching further": patch.object(fit, "_FURTHEST", 1.0),
    "Widening flat scales": patch.object(climb, "_WIDENING", np.inf),
    "Taking out a noise scale": patch.object(noise_scale, "find", _nothing),
    "Calls where the density is high": patch.object(design, "_CROWDING", 0.0),
    "Exploring a flattened density": patch.object(surrogate_chain.SurrogateChain, "explore", _unflattened),
    "A ceiling on a likelihood": patch.object(fit, "_HEADROOM", 1e6),
    "Choosing the features": _fixed("power"),
    "Choosing the nugget": _fixed("nugget"),
    "Choosing the basis's shift": _fixed("shift"),
    "Leaving out implausible calls": _fixed("is_wide"),
    "Warping the inputs": _fixed("warps"),
    "Waiting for enough calls": patch.object(settings_search, "_FOR_ONE_INPUT", 0.0),
    "Stretching each input": _fixed("stretches"),
    "The remainder": patch.object(fit, "MOST_LOADS", -1),
    "Logarithms of the outputs": _fixed("is_log"),
    "Longer kept moves": patch.multiple(kept_kernel, LONGER_MOVES=1, _LONGER=1, _IN_A_TAIL=0),
}

NETWORK = {
    "A small first layer at the start": patch.object(layers, "_FIRST_GAIN", 1.0),
    "SOAP": patch.object(layers._Soap, "direction", _adam),
    "Whitened features": patch.object(network, "_whitening", lambda u: np.eye(u.shape[1], dtype=np.float32)),
    "Ignoring low calls": patch.object(network.NetworkRegressor, "_weights", _equal_weights),
    "Depth and weight decay by the calls": patch.multiple(
        network, _shape=lambda _: (128, 2), _DECAYS=(0.15, 0.15)
    ),
    "The place of a bounded input": patch.object(network.NetworkRegressor, "__init__", _without_places),
    "Logarithms in a network": patch.object(outputs, "_linear_error", lambda *given: len(given[3])),
}

NO_EMULATOR = {
    "Flattening a noisy emulator": patch.object(kept_kernel, "exact", _unflattened_kernel),
    "A floor on an early end of tuning": patch.object(tuner, "_LEAST_DRAWS", 0),
    "A lower target in batches": patch.object(tuner, "_EASIEST", 1.0),
}

HIERARCHIES = {
    "Taking a subject back": patch.object(population, "_OVERVALUED", np.inf),
    "Walks on a flattened posterior": patch.object(population, "_POWER", 1.0),
    "Longer proposals": patch.object(corrected_scan, "sweep_reversibly", _one_draw),
    "Long turns for hard subjects": patch.object(turns, "_FOR_SUBJECTS", 0),
    "Forgetting hopeless peaks": patch.object(by_group, "_HOPELESS", np.inf),
    "Sparing small blocks a map": patch.object(turns, "_SMALL", 0),
    "Changing a group's signs": patch.object(by_group, "images", _unsigned),
    "Exchanging two effects": patch.object(by_group, "_MOST_SWAPS", 0),
    "Starting at other groups' places": patch.multiple(by_group, _SPREADS=(), _SAFE_SPREADS=()),
}

SWITCHES = FAST_START | PROPOSALS | EMULATOR | NETWORK | NO_EMULATOR | HIERARCHIES
