"""Fitting each subject's surrogate to the calls near its posterior. Use it inside `algebra`."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.spatial.distance import cdist

from .._algebra import algebra
from .._kernels.groups import NO_GROUP
from .._kernels.target import SurrogateFailure
from .design import quadratic_terms, spaced
from .members import Emulators, Member
from .oracle import Call
from .probe import Dependencies
from .protocol import Focus, Surrogate
from .radial.fit import Fitter
from .radial.settings import first_settings
from .radial.settings_search import SettingsSearch

MOST_FEATURES = 12  # the most inputs of one subject's surrogate
_FLAT = 1e-4  # standardised inputs are dependent if they leave less than this share of each other's spread
_FOR_BENDS = 2  # the most further inputs that a surrogate takes which are nonlinear functions of its others
_MOST = 0.95  # the share of the wanted points that lie within one radius, and within a surrogate's reach
_WANTED = 1.3  # a fit is judged at the calls within this many radii of the wanted region
_NEAR = 2.5  # calls are fitted within this many radii of that region
_WILD = 1e3  # outputs this many times the usual distance from the median are taken for a failure value
_TRIALS = 24  # the most other settings that one subject's fit tries
_ALL_TRIALS = 1000  # the most that all subjects' fits try together, unless each has only `_FEWEST_TRIALS`
_FEWEST_TRIALS = 6


class Inputs(NamedTuple):
    """Describes the inputs of all solver calls in one evaluation of the model, laid end to end."""

    owner: np.ndarray  # by input: its subject, or NO_GROUP
    call: np.ndarray  # by input: the solver call that takes it
    varies: np.ndarray
    is_positive: np.ndarray
    # By subject, and lastly for the outputs of none: the inputs that its surrogate takes.
    chosen: Sequence[np.ndarray] = ()

    @property
    def features(self) -> int:
        return max(map(len, self.chosen[:-1]))

    def read_by(self, subject: int) -> np.ndarray:
        """The varying inputs that are the subject's own or shared, in the calls in which it has an input."""
        is_own = self.owner == subject
        is_read = np.isin(self.call, self.call[is_own]) & (is_own | (self.owner == NO_GROUP))
        return np.flatnonzero(is_read & self.varies)

    def with_choice(self, subjects: int, near: np.ndarray, far: np.ndarray) -> "Inputs":
        """Choose each subject's inputs, leaving out those that are linear functions of others.

        The rows of `near` and `far` are the inputs at random points that lie close together and far apart.
        """
        near, far = (np.nan_to_num(_standardised(_logged(each, self.is_positive))) for each in (near, far))

        def independent(points: np.ndarray) -> np.ndarray:
            R, order = qr(points, mode="r", pivoting=True)
            return np.asarray(order[: np.sum(np.abs(R.diagonal()) > _FLAT)])

        chosen = []
        for own in map(self.read_by, (*range(subjects), NO_GROUP)):
            most = min(len(independent(near[:, own])) + _FOR_BENDS, MOST_FEATURES)
            chosen.append(np.sort(own[independent(np.vstack([near[:, own], far[:, own] / 10]))[:most]]))
        return self._replace(chosen=chosen)


def most_nodes(features: int) -> int:
    return min(12 * quadratic_terms(features), 300)


def _logged(x: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    return np.where(is_log, np.log(x), x)


def _standardised(points: np.ndarray) -> np.ndarray:
    """Centre the columns, and give each the length 1. A constant column becomes 0."""
    offsets = points - (centre := points.mean(axis=0))
    lengths = np.linalg.norm(offsets, axis=0)
    return np.asarray(offsets / np.where(lengths > 1e-14 * np.abs(centre), lengths, np.inf))


class MemberFits:
    """Fits the subjects' surrogates round after round, and remembers the settings that suit each."""

    def __init__(self, inputs: Inputs, most: int | None = None) -> None:
        """`most` limits the calls that each surrogate keeps as nodes."""
        self._inputs, self._most = inputs, most or most_nodes(inputs.features)
        self._searches = [SettingsSearch(Dependencies(np.arange(len(own)), False)) for own in inputs.chosen]
        self._settings = [first_settings(each.dependencies, is_noisy=False) for each in self._searches]

    def fit(self, owner: np.ndarray, wanted: np.ndarray, x: np.ndarray, y: np.ndarray) -> Emulators:
        """Fit to the inputs x and the outputs y, whose first row must be valid.

        `owner` gives each output's subject. The `wanted` inputs show where the emulators are to be accurate.
        """
        inputs, subjects, members = self._inputs, len(self._searches) - 1, []
        is_log = inputs.is_positive & (x[0] > 0)
        wanted, x = _logged(wanted, is_log), _logged(x, is_log)
        widths, thinness = np.ma.masked_invalid(wanted).std(axis=0).filled(0.0), np.ones(x.shape[1])
        for g, own in enumerate(inputs.chosen):
            outputs = np.flatnonzero((owner % (subjects + 1) == g) & np.isfinite(y[0]))
            region = wanted[:, own][np.isfinite(wanted[:, own]).all(axis=1)]
            if region.size and len(outputs):
                sizes, read = np.linalg.svd(_standardised(region), compute_uv=False), inputs.read_by(g)
                thinness[read] = np.minimum(thinness[read], sizes[sizes > 0].min(initial=1.0))
                with suppress(SurrogateFailure):  # too few calls have succeeded
                    members.append(Member(g, own, outputs, self._fit(g, region, x[:, own], y[:, outputs])))
        return Emulators(subjects, is_log.astype(np.intp), widths * thinness, y[0], members)

    def _fit(self, g: int, region: np.ndarray, x: np.ndarray, y: np.ndarray) -> Surrogate:
        z, subjects, search = _in_radii(x, region), len(self._searches) - 1, self._searches[g]
        radii, (nodes, failures) = np.linalg.norm(z, axis=1), _nodes(z, y, self._most)
        wanted = _radius_for_a_quadratic(radii[nodes], x.shape[1], _WANTED)
        calls = [Call(np.r_[x[i], i], x[0, :0], y[i], -radii[i]) for i in nodes]
        calls += [Call(np.r_[x[i], i], x[0, :0], None, -np.inf) for i in failures]
        judge = _Distance(y, y[nodes[radii[nodes] <= wanted]], (subjects * x.shape[1]) ** 0.5)
        fitter = Fitter(judge, search.dependencies, calls, Focus(1.0, 0.0, 1.001 * wanted), may_correct=False)
        trials = np.clip(_ALL_TRIALS / subjects, _FEWEST_TRIALS, _TRIALS)
        best = search.improved(fitter, fitter.fit(self._settings[g], None), trials, None)
        self._settings[g] = best.settings
        if not np.isfinite(best.error):
            raise SurrogateFailure("its fit was singular")
        # The penalty must not cut a tail short which the few calls so far have missed.
        gaps = cdist(best.surrogate.features.places(region, region[:, :0]), best.surrogate.expansion.nodes.T)
        return best.reaching_further(float(np.quantile(gaps.min(axis=1), _MOST))).surrogate._replace(nodes=())


def compile_early() -> None:
    """Compile the emulators' callbacks before any fork, by fitting a parabola."""
    x, one = np.arange(6.0)[:, None], np.zeros(1, np.intp)
    inputs = Inputs(one, one, one == 0, one != 0, [one, one[:0]])
    with algebra():
        MemberFits(inputs).fit(one, x, x, x**2).answer()


class _Distance:
    """Judges a subject's predictions in place of its log density, which takes the whole model to evaluate.

    A point's last coordinate is its row of the `true` outputs. The errors are measured against the spread of
    the `usual` outputs, which the data allow. So with a `factor`, they bound those of the log density.
    """

    noise_scale = None

    def __init__(self, true: np.ndarray, usual: np.ndarray, factor: float) -> None:
        widths = usual.std(axis=0)
        self._true, self._weights = true, factor / np.where(widths > 0, widths, np.inf) / true.shape[1] ** 0.5

    def replay(self, points: np.ndarray, outputs: np.ndarray, power: float = 1.0) -> np.ndarray:
        errors = (outputs - self._true[points[:, -1].astype(int)]) * self._weights
        return np.asarray(-np.linalg.norm(errors, axis=1))


def _in_radii(x: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Whiten x such that most of the region's points lie in the unit ball.

    An input that is constant in the region, such as a class label, is far off at any other value.
    """
    centre, widths = region.mean(axis=0), region.std(axis=0)
    widths = np.where(is_fixed := widths <= 1e-15 * np.abs(centre), np.inf, widths)
    _, sizes, axes = np.linalg.svd((region - centre) / widths, full_matrices=False)
    matrix = axes / np.where(sizes > _FLAT * sizes[0], sizes, np.inf)[:, None] / widths
    radius = np.quantile(np.linalg.norm((region - centre) @ matrix.T, axis=1), _MOST) or 1.0
    return np.c_[(x - centre) @ matrix.T / radius, 2 * _NEAR * (x - centre)[:, is_fixed]]


def _radius_for_a_quadratic(radii: np.ndarray, features: int, least: float) -> float:
    """The radius, of at least `least`, within which there are enough calls to fit and judge a quadratic."""
    return float(np.sort(radii)[: quadratic_terms(features) + 2].max(initial=least))


def _nodes(z: np.ndarray, y: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of at most `most` calls to fit, and of the latest failures near them."""
    radii, is_valid = np.linalg.norm(z, axis=1), np.isfinite(y).all(axis=1)
    distinct = np.unique(z.round(9), axis=0, return_index=True)[1]
    is_new = np.isin(np.arange(len(z)), distinct) & np.isfinite(radii)
    is_near = is_new & (radii <= _radius_for_a_quadratic(radii[is_new & is_valid], z.shape[1], _NEAR))
    if not (fitted := is_near & is_valid).any():
        raise SurrogateFailure("no call has succeeded")
    gaps = np.abs(y - np.median(y[fitted], axis=0)).max(axis=1)
    is_valid &= gaps <= _WILD * (np.quantile(gaps[fitted], 0.6) or np.inf)
    nodes = np.flatnonzero(is_near & is_valid)
    if len(nodes) > most:  # thin evenly: keeping the latest would lose tails that few calls reached
        worth = np.exp(-(np.minimum(radii[nodes], _NEAR) ** 2))
        nodes = nodes[[0, *spaced(z[nodes], worth, z[nodes[:1]], most - 1)]]
    return nodes, np.flatnonzero(is_near & ~is_valid)[-(most // 4) :]
