"""A multilayer perceptron in float32, and its training by SOAP (Vyas et al., 2024).

Each layer is one matrix, whose last row is the bias. The last layer reads the features too, so the hidden
units need only learn what is not linear.

SOAP is Adam in the eigenbasis of each gradient's row and column covariances. On the benchmarks' solvers it
reaches a lower error than Adam in the same time.
"""

from collections.abc import Callable

import numpy as np

_BATCH = 512  # calls in a minibatch
# Scales the first layer's initial weights. A network that begins smooth generalises better.
_FIRST_GAIN = 0.15
_WARM_UP = 30  # steps over which the learning rate rises from zero
_MOMENTUM = 0.05  # the weight of a new gradient in the moving average of gradients
_VARIANCE = 0.02  # the weight of a new gradient in the moving average of squared gradients
_COVARIANCE = 0.05  # the weight of a new gradient in the row and column covariances
_COVARIANCE_EVERY = 4  # steps between updates of the covariances
_BASIS_EVERY = 80  # steps between updates of the eigenbases
_EARLY_BASES = (1, 5, 13, 29)  # further steps at which the eigenbases are updated

Layers = list[np.ndarray]
LossGradient = Callable[[np.ndarray], np.ndarray]
Batch = Callable[[int], tuple[np.ndarray, LossGradient]]
"""Given a size, returns a minibatch of features, and the loss's gradient as a function of the results."""


def initial(rng: np.random.Generator, features: int, width: int, depth: int) -> Layers:
    """Random hidden layers, and a last layer that has no outputs yet."""
    layers = [
        np.vstack([gain * rng.standard_normal((rows, width)) / rows**0.5, np.zeros(width)])
        for rows, gain in [(features, _FIRST_GAIN), *[(width, 1.0)] * (depth - 1)]
    ]
    return [each.astype(np.float32) for each in (*layers, np.zeros((width + features + 1, 0)))]


def forward(
    layers: Layers, u: np.ndarray, white: np.ndarray | None = None
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each layer's input, and the derivative of each hidden unit's activation.

    The last layer reads the last hidden units and the features u, or `white` in place of u if that is given.
    The activation is a (1 + a / sqrt(4 + a^2)) / 2, which is close to SiLU and needs no exponential.
    """
    ones = np.ones((len(u), 1), np.float32)
    read, slopes = [np.hstack([u, ones])], []
    for k, layer in enumerate(layers[:-1], 2):
        a = read[-1] @ layer
        inverse = 1 / np.sqrt(4 + a * a)
        ratio = a * inverse
        gate = 0.5 + 0.5 * ratio
        slopes.append(gate + 2 * ratio * inverse * inverse)
        read.append(np.hstack([a * gate, *[u if white is None else white] * (k == len(layers)), ones]))
    return read, slopes


def train(layers: Layers, whitening: np.ndarray, batch: Batch, steps: int, rate: float, decay: float) -> None:
    """Train the layers in place. The weight decay, `decay`, is relative to the learning rate.

    The last layer reads the features times the `whitening`. Across a narrow ridge, its weights on the plain
    features would have to be larger than the decay allows.
    """
    optimisers = [_Soap(layer) for layer in layers]
    for step in range(1, steps + 1):
        u, loss_gradient = batch(_BATCH)
        read, slopes = forward(layers, u, u @ whitening)
        error = loss_gradient(read[-1] @ layers[-1])
        now = np.float32(rate * min(step / _WARM_UP, 1) * (1 - (step - 1) / steps))
        for k in reversed(range(len(layers))):
            gradient = read[k].T @ error
            if k:
                error = error @ layers[k][: slopes[k - 1].shape[1]].T * slopes[k - 1]
            layers[k] -= now * (optimisers[k].direction(gradient, step) + np.float32(decay) * layers[k])


class _Soap:
    """The state of the SOAP optimiser for one layer."""

    def __init__(self, layer: np.ndarray) -> None:
        self._covariances = [np.zeros((n, n), np.float32) for n in layer.shape]
        self._left, self._right = (np.eye(n, dtype=np.float32) for n in layer.shape)
        self._momentum, self._variance = np.zeros_like(layer), np.zeros_like(layer)

    def direction(self, gradient: np.ndarray, step: int) -> np.ndarray:
        if step % _COVARIANCE_EVERY == 1:
            for covariance, factor in zip(self._covariances, (gradient, gradient.T), strict=True):
                covariance += _COVARIANCE * (factor @ factor.T - covariance)
        if step in _EARLY_BASES or step % _BASIS_EVERY == 0:
            momentum = self._left @ self._momentum @ self._right.T
            self._left, self._right = (np.linalg.eigh(each)[1] for each in self._covariances)
            self._momentum = self._left.T @ momentum @ self._right
        rotated = self._left.T @ gradient @ self._right
        self._momentum += _MOMENTUM * (rotated - self._momentum)
        self._variance += _VARIANCE * (rotated * rotated - self._variance)
        size = np.sqrt(self._variance / (1 - (1 - _VARIANCE) ** step)) + 1e-10
        return np.asarray(self._left @ (self._momentum / size) @ self._right.T)
