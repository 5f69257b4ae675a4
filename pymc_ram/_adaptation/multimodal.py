"""Tuning for several modes: an ordinary tuner in each, then a pilot run of the moves between them."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp, softmax

from .._algebra import algebra
from .._kernels.chain import Chain
from .._kernels.metropolis import Metropolis
from .._kernels.multimodal import LocalProposal, Multimodal, mixture_of
from .._kernels.trace import Path, Trace
from . import plain_kernel, thinning
from .chain import TuningChain
from .checkpoint import Checkpoint
from .confinement import Confinement
from .modes.climb import Mode
from .modes.newton import LocalGaussian
from .options import TuningOptions
from .report import Tuned
from .tuner import MetropolisTuner

_REACH = 2.0  # standard deviations: a width is measured where the density has fallen as a Gaussian's has here
_STRIDE = 2.0  # the factor by which each step of the search for a width lengthens or shortens the distance
_MOST_STRIDES = 14  # steps in the search for one width
_LONGEST = 4.0  # the greatest distance in the search for a width, in units of each coordinate's scale
_NEGLIGIBLE = 1e-3  # the share of the posterior that all the discarded modes may have together
# A mode's least weight, as a share of its Laplace estimate, in case another mode's fit is poor.
_LAPLACE = 0.5
_EVENLY = 0.04  # the share of the weight that is spread evenly over the modes, in case one's is far too low
_OVERLAP = 0.2  # one proposal's mean responsibility for another's points, above which they share a mode
_LEAST_SHARE = 0.5  # the least share of the iterations for moves other than the random walk
_PILOT = 1000  # draws in the pilot run
_COSTLY_PILOT = 100  # draws in the pilot run if the log density calls Python
_PILOTS_SHARE = 0.1  # the greatest share of a budget of calls that the pilot run may use
_SWITCHES = 50  # switches of mode in the pilot run, from which its weights replace the earlier estimates
_APART = 2.0  # the gap in a coordinate that decides two modes' order, in sums of their standard deviations


class MultimodalTuner:
    """A tuner that runs one `MetropolisTuner` in each mode, and joins their kernels when it freezes.

    The given chain tunes in the first mode. Each other mode has a chain of its own, on the same density.
    """

    def __init__(
        self, chain: Chain, options: TuningOptions, first: Metropolis, modes: Sequence[Mode]
    ) -> None:
        self._chain, self._options = chain, options
        self._modes = modes = [mode if options.is_noisy else _measured(mode, chain) for mode in modes]
        self._tuners: list[MetropolisTuner] = []
        self._heights: list[list[float]] = []  # by draw: the log density at each peak, if other blocks move
        options = replace(options, is_warm=True, fast_start=True)
        for mode in modes:
            x, own = mode.call.x[None], Chain(mode.call.x[None]) if self._tuners else chain
            own.trace, kernel = (
                own.trace or Trace.empty(x.shape[1]),
                replace(first, domain=first.domain.about(x)),
            )
            self._connect(own)
            tuning = TuningChain(own, kernel, options)
            tuning.restraint = Confinement(
                tuning.restraint, mode, [each for each in modes if each is not mode]
            )
            self._tuners.append(tuner := MetropolisTuner(tuning, options, kernel))
            tuner.begin_at(mode.call, mode.gaussian.root)

    @property
    def tuning(self) -> TuningChain:
        return self._tuners[0].tuning

    @property
    def metropolis(self) -> Metropolis:
        return self._tuners[0].metropolis

    @property
    def is_settled(self) -> bool:
        return all(tuner.is_settled for tuner in self._tuners)

    @property
    def may_rest(self) -> bool:
        return all(tuner.may_rest for tuner in self._tuners)

    def compile(self) -> None:
        self._tuners[0].compile()

    def checkpoint(self) -> Checkpoint:
        return self._tuners[0].checkpoint()

    def _connect(self, own: Chain) -> None:
        if not own.is_connected(self._chain.rng) or own.density is not self._chain.density:
            own.connect(self._chain.density, self._chain.rng)
        own.is_behind = True

    def _count(self, own: Chain) -> None:
        evaluations, own.evaluations = own.evaluations, 0
        self._chain.evaluations += evaluations

    def move(self, iterations: int) -> None:
        """Move every mode's chain by its own number of iterations. The argument is ignored."""
        for tuner in reversed(self._tuners):
            self._connect(chain := tuner.tuning.chain)
            before, confinement = chain.state.x.copy(), tuner.tuning.restraint
            tuner.move(tuner.tuning.iterations)
            if isinstance(confinement, Confinement) and confinement.has_escaped(
                chain, tuner.metropolis.domain
            ):
                chain.state.x[:] = before
                chain.refresh()
            self._count(chain)

    def learn(self) -> None:
        for tuner in self._tuners:
            tuner.learn()
        if self._options.is_conditional:
            self._heights.append([self._chain.log_density(mode.call.x) for mode in self._modes])

    def _marginal_gains(self) -> np.ndarray:
        """By mode: the log mass that it gains if the other blocks may follow the chain there.

        They have stayed with the first mode, so another looks too light at their usual values. The mean of
        its density's ratio to the first mode's is the ratio of the marginal masses.
        """
        heights = np.reshape(self._heights, (-1, len(self._modes)))
        heights = heights[np.isfinite(heights[:, 0])]
        if not len(heights):
            return np.zeros(len(self._modes))
        ratios = heights - heights[:, :1]
        gains = logsumexp(ratios, axis=0, b=1 / len(ratios)) - np.median(ratios, axis=0)
        return np.asarray(np.nan_to_num(gains, nan=0.0, posinf=0.0))

    def freeze(self) -> Tuned:
        paths, tuned = (
            [tuner.windows.longer_path() for tuner in self._tuners],
            list(map(self._frozen, self._tuners)),
        )
        kernels = [each.kernel.metropolis for each in tuned]
        local = list(map(_local, kernels))
        with algebra():
            masses = np.array(list(map(_log_mass, self._modes, local, kernels, paths)))
            weights = softmax(masses + self._marginal_gains())
            weights = np.maximum(weights, _LAPLACE * softmax([mode.log_mass for mode in self._modes]))
        order = np.argsort(weights)
        kept = order[np.cumsum(weights[order]) > _NEGLIGIBLE][::-1]
        kernel, rule_state, report = tuned[kept[0]]
        report.since, report.draws = self.tuning.recent[0], self.tuning.draws
        if report.starts:  # the chains start in each of the modes in turn
            report.starts = [tuned[kept[i % len(kept)]].report.starts[i] for i in range(len(report.starts))]
        self._chain.state.x[:] = self._tuners[kept[0]].tuning.state.x
        self._chain.refresh()
        if len(kept) > 1:
            local, kernels, paths = ([each[k] for k in kept] for each in (local, kernels, paths))
            kernel, report.mode_weights = self._joined(
                local, kernels, paths, weights[kept] / weights[kept].sum()
            )
        return Tuned(kernel, rule_state, report)

    def _frozen(self, tuner: MetropolisTuner) -> Tuned:
        self._connect(tuner.tuning.chain)
        tuned = tuner.freeze()
        self._count(tuner.tuning.chain)
        return tuned

    def _joined(
        self, local: list[LocalProposal], kernels: list[Metropolis], paths: list[Path], weights: np.ndarray
    ) -> tuple[Multimodal, np.ndarray]:
        """Join the modes' proposals after a pilot run. Return the kernel, and the weights by label."""
        share = max(
            float(weights @ [each.tpcn.share[0] if each.tpcn else 0.0 for each in kernels]), _LEAST_SHARE
        )
        iterations = round(np.exp(weights @ np.log([each.iterations for each in kernels])))

        def joined(weights: np.ndarray, labels: np.ndarray, iterations: int) -> Multimodal:
            weights = (1 - _EVENLY) * weights + _EVENLY / len(weights)
            modes = [
                m._replace(weight=float(w), label=int(k))
                for m, w, k in zip(local, weights, labels, strict=True)
            ]
            return Multimodal.of(modes, kernels[0].walk, kernels[0].domain, share, iterations)

        with algebra():
            labels = _labels(joined(np.full(len(local), 1 / len(local)), np.arange(len(local)), 1), paths)
        if not self._options.is_conditional:  # a pilot run would hold any other blocks still
            path = self._pilot(kernel := joined(weights, labels, iterations))
            with algebra():
                if np.count_nonzero(np.diff(kernel.labels(path.points))) >= _SWITCHES:
                    weights = kernel.responsibilities(path.points).mean(axis=0)
                if self._options.thinning == "measured":
                    iterations = thinning.between_modes(path, iterations, self._options.iterations)
        return joined(weights, labels, iterations), np.bincount(labels, weights)

    def _pilot(self, kernel: Multimodal) -> Path:
        chain, draws = self._chain, _COSTLY_PILOT if self._options.is_costly else _PILOT
        assert chain.trace
        kernel.adopt(chain)
        economy = self._options.economy
        iterations = int(min(draws * kernel.iterations, _PILOTS_SHARE * economy.calls + 1))
        plain_kernel.in_batches(kernel, self._options, economy.batch).advance(chain, iterations)
        chain.ahead = {}
        path = chain.trace.path()
        chain.trace.clear()
        chain.state.totals[:] = 0.0
        return path


def _measured(mode: Mode, chain: Chain) -> Mode:
    """Return the mode with its widths measured from where the density has fallen along each axis.

    The curvature at the peak would mislead at a kink or a wall.
    """
    (axes, _, scale), x, root = mode.gaussian, mode.call.x, mode.gaussian.root
    floor = chain.log_density(x) - _REACH**2 / 2

    def reach(row: np.ndarray) -> float:
        length, is_inside = _REACH, chain.log_density(x + _REACH * row) > floor
        factor = _STRIDE if is_inside else 1 / _STRIDE
        for _ in range(_MOST_STRIDES):
            if np.abs(length * factor * row / scale).max() > _LONGEST:
                break
            if (chain.log_density(x + length * factor * row) > floor) != is_inside:
                break
            length *= factor
        return float(length * factor**0.5)

    widths = np.linalg.norm(root / scale, axis=1) * [
        (reach(row) + reach(-row)) / (2 * _REACH) for row in root
    ]
    return mode._replace(gaussian=LocalGaussian(axes, widths**-2.0, scale))


def _local(kernel: Metropolis) -> LocalProposal:
    assert kernel.tpcn
    centre, columns, length, _ = (each[0] for each in kernel.tpcn)
    return LocalProposal(kernel.walk.S[0], centre, columns, float(length), kernel.transport, 1.0, 0)


def _log_mass(mode: Mode, local: LocalProposal, kernel: Metropolis, path: Path) -> float:
    """Estimate a mode's log mass from the ratio of the density to the proposal's, which is about constant."""
    if not len(path.points):
        return mode.log_mass + len(mode.call.x) / 2 * np.log(2 * np.pi)
    alone = mixture_of([local], kernel.domain.circles)
    return float(np.median(path.marks["lp"] - alone.logpdf(path.points)))


def _labels(kernel: Multimodal, paths: Sequence[Path]) -> np.ndarray:
    """Return the label of each local proposal's mode. Proposals that overlap share a label.

    Labels follow the modes' positions, so that chains which have found the same modes number them alike.
    """
    shares = np.array(
        [kernel.responsibilities(path.points).sum(axis=0) / max(len(path.points), 1) for path in paths]
    )
    count, groups = connected_components(shares > _OVERLAP, directed=False)
    leaders = [kernel.modes[int(np.argmax(groups == group))] for group in range(count)]
    centres = kernel.domain.about(0 * kernel.domain.chart).wrapped(
        np.array([mode.centre for mode in leaders])
    )
    widths = np.array([np.linalg.norm(mode.columns, axis=0) for mode in leaders])

    def compare(a: int, b: int) -> int:
        gaps = (centres[a] - centres[b]) / (widths[a] + widths[b])
        return int(np.sign(gaps[np.argmax(np.abs(gaps) >= min(_APART, np.abs(gaps).max() / 2))]))

    return np.asarray(np.argsort(sorted(range(count), key=functools.cmp_to_key(compare)))[groups])
