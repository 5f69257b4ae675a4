"""A mixture of Student laws, each carried from its latent space by a transport map of its own.

    Q(x) = the sum over c of  w_c t(z_c(x)) |dz_c/dx|

The share of a term in that sum is its component's *responsibility* for x. Q is normalised, but for the mass
that a map would carry outside its box. On a circle, each map covers the one turn about its own centre.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln

from .._internals.numba.jit import piece
from .._internals.numba.routines import Program, routine
from .domain import turned
from .state import copy
from .tpcn import LEAST_FREEDOM
from .transport import TERM, TransportMap, transport


class MixtureScratch(NamedTuple):
    """The working arrays of a mixture's compiled functions. `log_density` fills the `responsibilities`."""

    values: np.ndarray  # a transport map's scratch space
    x: np.ndarray
    z: np.ndarray
    responsibilities: np.ndarray


class MapMixture(NamedTuple):
    """The mixture Q, with its components' maps stacked so that compiled code can index them."""

    maps: TransportMap  # each of its arrays has the component as a further, first axis
    weights: np.ndarray
    constants: np.ndarray  # the logarithm of each term's constant factor
    circles: np.ndarray  # the indices of the periodic coordinates

    @classmethod
    def of(cls, maps: Sequence[TransportMap], weights: np.ndarray, circles: np.ndarray) -> Self:
        longest = max(len(each.terms) for each in maps)
        padded = [m._replace(terms=np.r_[m.terms, np.zeros(longest - len(m.terms), TERM)]) for m in maps]
        stacked = TransportMap._make(map(np.array, zip(*padded, strict=True)))
        centre = stacked.centre[:, None, circles]
        stacked.box[:, :, circles] = np.clip(stacked.box[:, :, circles], centre - np.pi, centre + np.pi)
        d, weights = stacked.centre.shape[1], weights / weights.sum()
        nu = LEAST_FREEDOM + d
        student = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * math.log(nu * math.pi)
        return cls(stacked, weights, np.log(weights) + student + _log_volumes(stacked), circles)

    def scratch(self) -> MixtureScratch:
        count, d = self.maps.centre.shape
        return MixtureScratch(self.component(0).scratch(), np.zeros(d), np.zeros(d), np.zeros(count))

    def component(self, c: int) -> TransportMap:
        return TransportMap._make(array[c] for array in self.maps)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw points from Q. A row is NaN if it falls outside its map's box."""
        d, chosen = self.maps.centre.shape[1], rng.choice(len(self.weights), count, p=self.weights)
        nu = LEAST_FREEDOM + d
        points = rng.standard_normal((count, d)) * np.sqrt(nu / rng.chisquare(nu, (count, 1)))
        for c in np.unique(chosen):
            points[chosen == c] = self.component(c).points(points[chosen == c])
        return np.asarray(points)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        return self._rows(points)[0]

    def responsibilities(self, points: np.ndarray) -> np.ndarray:
        """By point and component: the probability that the point came from that component."""
        return self._rows(points)[1]

    def _rows(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = np.zeros(len(points)), np.zeros((len(points), len(self.weights)))
        Program([_each_row.bind(self, self.scratch(), np.array(points, float, order="C"), *found)]).run(1, 0)
        return found


def _log_volumes(maps: TransportMap) -> np.ndarray:
    """The constant part of each map's Jacobian."""
    return np.asarray(np.linalg.slogdet(maps.basis)[1])


@piece
def _component(maps: TransportMap, c: int) -> TransportMap:
    return TransportMap(
        maps.centre[c], maps.basis[c], maps.box[c], maps.ends[c], maps.terms[c], maps.knots[c],
        maps.slopes[c], maps.inverse[c],
    )  # fmt: skip


@piece
def to_latent(mixture: MapMixture, scratch: MixtureScratch, c: int, x: np.ndarray, z: np.ndarray) -> float:
    """Fill z from x by the map of component c. Return the log Jacobian, as `transport` does."""
    copy(x, scratch.x)
    for i in mixture.circles:
        scratch.x[i] = turned(x[i], mixture.maps.centre[c, i])
    return transport(_component(mixture.maps, c), scratch.values, scratch.x, z, np.bool_(True))


@piece
def from_latent(mixture: MapMixture, scratch: MixtureScratch, c: int, z: np.ndarray, x: np.ndarray) -> float:
    return transport(_component(mixture.maps, c), scratch.values, x, z, np.bool_(False))


@piece
def log_density(mixture: MapMixture, scratch: MixtureScratch, x: np.ndarray) -> float:
    """Return log Q(x), and fill the responsibilities. They are all 0 if Q(x) is."""
    terms, d, largest, total = scratch.responsibilities, len(x), -np.inf, 0.0
    nu = LEAST_FREEDOM + d
    for c in range(len(terms)):
        log_volume, square = to_latent(mixture, scratch, c, x, scratch.z), 0.0
        for i in range(d):
            square += scratch.z[i] * scratch.z[i]
        term = mixture.constants[c] - log_volume - (nu + d) / 2 * math.log1p(square / nu)
        terms[c] = term if abs(term) < np.inf else -np.inf
        largest = max(largest, terms[c])
    for c in range(len(terms)):
        terms[c] = math.exp(terms[c] - largest) if largest > -np.inf else 0.0
        total += terms[c]
    for c in range(len(terms) if total else 0):
        terms[c] /= total
    return largest + math.log(total) if total else -np.inf


@routine
def _each_row(
    mixture: MapMixture,
    scratch: MixtureScratch,
    points: np.ndarray,
    found: np.ndarray,
    responsibilities: np.ndarray,
) -> None:
    for n in range(len(points)):
        found[n] = log_density(mixture, scratch, points[n])
        copy(scratch.responsibilities, responsibilities[n])
