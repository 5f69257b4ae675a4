"""ESS and R-hat of many elements at once, to find the few that ArviZ must judge.

ArviZ takes milliseconds for each element, which for thousands of groups is more than drawing them. These are
its definitions (Vehtari and others, 2021) on arrays with the axes element, chain and draw.
"""

import numpy as np
from scipy import fft, special, stats

from .. import _compat


def figures(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each element's ESS, the least of its bulk and tail ESS, and its R-hat."""
    halves = _split(values)
    scores = _scores(halves)
    cuts = np.quantile(values.reshape(len(values), -1), _compat.tail_levels(), axis=1)
    size = np.min([_ess(scores), *(_ess(halves <= cut[:, None, None]) for cut in cuts)], axis=0)
    if values.shape[1] == 1:  # the halves of a single chain stand for two chains
        halves = _split(values[..., values.shape[2] % 2 :].reshape(len(values), 2, -1))
        scores = _scores(halves)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return size, np.fmax(_rhat(scores), _rhat(_scores(folded)))


def ess_by_chain(values: np.ndarray) -> np.ndarray:
    """Return the bulk ESS of each element within each chain."""
    return _ess(_scores(_split(values.reshape(-1, 1, values.shape[2])))).reshape(values.shape[:2])


def _split(values: np.ndarray) -> np.ndarray:
    half = values.shape[2] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def _scores(values: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank. Ties share a rank, which is then a multiple of a half."""
    ranks = stats.rankdata(values.reshape(len(values), -1), axis=1)
    count = ranks.shape[1]
    table = special.ndtri((np.arange(2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    return np.asarray(table[np.nan_to_num(2 * ranks).astype(np.intp)]).reshape(values.shape)


def _rhat(values: np.ndarray) -> np.ndarray:
    draws = values.shape[2]
    between, within = values.mean(axis=2).var(axis=1, ddof=1), values.var(axis=2, ddof=1).mean(axis=1)
    return np.asarray(np.sqrt(between / within + (draws - 1) / draws))


def _ess(values: np.ndarray) -> np.ndarray:
    """Estimate the ESS by Geyer's initial monotone sequence. float32 suffices for scores and indicators."""
    _, chains, draws = values.shape
    values = values.astype(np.float32)
    means, length = values.mean(axis=2, keepdims=True), fft.next_fast_len(2 * draws, real=True)
    spectrum = np.fft.rfft(values - means, length)  # SciPy's starts threads, which can hang a later fork
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power, length)[:, :draws] / draws
    within, total = covariance[:, :1] * draws / (draws - 1), covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1
    pairs = correlation[:, : 2 * max((draws - 1) // 2, 1)].reshape(len(values), -1, 2)
    sums = pairs.sum(axis=2)
    is_summed = np.logical_and.accumulate(sums > 0, axis=1)
    is_summed[:, -1] = False
    even, odd = pairs[np.arange(len(pairs)), is_summed.sum(axis=1)].T
    last = np.where(even + odd >= 0, even, np.maximum(even, 0))
    time = 2 * (np.minimum.accumulate(sums, axis=1) * is_summed).sum(axis=1) - 1 + last
    count = chains * draws
    return np.where(total[:, 0] > 0, count / np.maximum(time, 1 / np.log10(count)), count)
