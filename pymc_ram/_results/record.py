"""The stored format: how a step's state travels inside a run's statistics. See docs/development/formats.md.

PyMC lets only fixed-size statistics out of a worker. So each draw stores one row of float64:

    prefix | the block's unconstrained position | one piece of each annex | one piece of the state vector

The state vector is a JSON header followed by the learned arrays. Its pieces go out in turn, so
a row costs O(d).
An annex holds something whose length is not known beforehand, in as many pieces as it needs.
"""

import hashlib
import itertools
import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._model.layout import Layout, Slot

VERSION = 9
ANNEXES = ("map", "emulator", "ladder", "replicas", "subjects", "peaks")
_ANNEXES_BY_VERSION = {1: 0, 2: 1, 3: 2, 4: 4, 5: 4, 6: 4, 7: 4, 8: 6, 9: 6}
_DESCRIBED_SINCE = {"annexes": 2, "auto": 2, "version": 2, "carried": 5}
STEM = "ram_state_"
PREFIX = ("version", "size", "pieces", "piece", "taken", "draw", "lp", "acceptance", "target", "scale")
COLUMN = {name: index for index, name in enumerate(PREFIX)}
NO_PIECE = -1  # while tuning

_BYTES = 6  # per float64, which holds such integers exactly
_SHORTEST_PIECE = 40  # a shorter one would save little beside the prefix and PyMC's own cost of a draw
_FEWEST_PIECES = 11  # thinning by 10 or less must not skip a piece for ever


@dataclass(frozen=True)
class Header:
    """What a state vector holds: whose state it is, and the length of each array for one member."""

    step: str
    proposal: str
    layout: Layout
    fields: tuple[tuple[str, int], ...]
    annexes: tuple[int, ...] = ()  # the length of each one's pieces
    auto: tuple[str, ...] = ()  # the arguments that were "auto"
    version: int = VERSION
    carried: tuple[str, ...] = ()  # the variables that the block interweaves
    cut: tuple[int, int] | None = None  # the number and length of the pieces, to match a run that goes on

    @cached_property
    def encoded(self) -> np.ndarray:
        left_out = ("cut", *(name for name, since in _DESCRIBED_SINCE.items() if self.version < since))
        described = {name: value for name, value in asdict(self).items() if name not in left_out}
        if self.version == 2:
            (described["annex"],) = described.pop("annexes")
        text = json.dumps(described, separators=(",", ":")).encode()
        packed = zlib.compress(text, 9)
        words = [int.from_bytes(packed[i : i + _BYTES], "little") for i in range(0, len(packed), _BYTES)]
        return np.array([len(words), *words], np.float64)

    @classmethod
    def decode(cls, words: np.ndarray) -> Self:
        packed = b"".join(int(word).to_bytes(_BYTES, "little") for word in words)
        raw = json.loads(zlib.decompressobj().decompress(packed))
        slots = (
            Slot(slot["name"], slot["variable"], tuple(slot["shape"]), slot["dtype"], tuple(slot["dims"]))
            for slot in raw["layout"]["slots"]
        )
        layout = Layout(tuple(slots), raw["layout"]["groups"])
        annexes = [raw["annex"]] if "annex" in raw else raw.get("annexes", ())
        return cls(
            raw["step"], raw["proposal"], layout, tuple(map(tuple, raw["fields"])),
            tuple(annexes), tuple(raw.get("auto", ())), raw.get("version", 1), tuple(raw.get("carried", ())),
        )  # fmt: skip

    @cached_property
    def name(self) -> str:
        """The statistic's name. PyMC would stack two of the same name, so each block has its own."""
        identity = json.dumps([self.step, [slot.name for slot in self.layout.slots], *self.carried])
        return STEM + hashlib.sha256(identity.encode()).hexdigest()[:8]

    @cached_property
    def _length(self) -> int:
        return len(self.encoded) + self.layout.members * sum(length for _, length in self.fields)

    @cached_property
    def pieces(self) -> int:
        """One, or a prime that no usual thinning is a multiple of; and never more than the block's size."""
        if self.cut:
            return self.cut[0]
        # t-pCN moves that nobody asked for make the pieces longer, but a run needs no more draws for them.
        unasked = sum(n for name, n in self.fields if name.startswith("jump_") and "jumps" in self.auto)
        length = self._length - self.layout.members * unasked
        most = min(length // _SHORTEST_PIECE, self.layout.size, max(self.layout.d, _FEWEST_PIECES))
        candidates = range(most, _FEWEST_PIECES - 1, -1)
        return next((n for n in candidates if _is_prime(n)), 1)

    @cached_property
    def piece_length(self) -> int:
        return max(-(-self._length // self.pieces), self.cut[1] if self.cut else 0)

    @cached_property
    def state_start(self) -> int:
        return len(PREFIX) + self.layout.size + sum(2 + width for width in self.annexes)

    @property
    def width(self) -> int:
        return self.state_start + self.piece_length

    def pieces_of(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Lay out the header and the arrays, one piece to a row."""
        padding = np.zeros(self.pieces * self.piece_length - self._length)
        parts = [self.encoded, *(arrays[name] for name, _ in self.fields), padding]
        return np.concatenate(parts, axis=None).reshape(self.pieces, -1)


class Annex(NamedTuple):
    content: np.ndarray | None = None  # with zeros after its end
    pieces: int = 0

    @property
    def is_lost(self) -> bool:
        """Whether the run is too short or too thinned to hold it."""
        return self.content is None and self.pieces > 0


@dataclass(frozen=True)
class Saved:
    """One chain's state for one block, as read from a run."""

    header: Header
    arrays: Mapping[str, np.ndarray]  # by member, as they were at draw `taken`
    taken: int
    draw: int  # the count of draws at the last row, tuning included
    lp: float
    x: np.ndarray
    annexes: Mapping[str, Annex]

    @property
    def iterations(self) -> int:
        """Per draw."""
        return int(self.arrays["iterations"][0, 0])

    @property
    def modes(self) -> int:
        """That have a local proposal."""
        return int(self.arrays["modes"][0, 0]) if "modes" in self.arrays else 1

    @property
    def lacks_modes(self) -> bool:
        """As far as tuning knows."""
        return "lacks_modes" in self.arrays and bool(self.arrays["lacks_modes"][0, 0])

    @property
    def S(self) -> np.ndarray:
        return self.arrays["scale"][:, :, None] * unpack(self.arrays["factor"])


def _is_prime(n: int) -> bool:
    return all(n % k for k in range(2, math.isqrt(n) + 1))


def annex_rows(content: np.ndarray, width: int) -> np.ndarray:
    """Each row has the pieces' length and number, and then a piece."""
    fewest = max(-(-len(content) // width), _FEWEST_PIECES)
    count = next(filter(_is_prime, itertools.count(fewest)))
    pieces = np.r_[content, np.zeros(count * width - len(content))].reshape(count, -1)
    return np.hstack([np.tile([width, count], (count, 1)), pieces])


def pack(factor: np.ndarray) -> np.ndarray:
    """The lower triangles, row by row."""
    return factor[:, np.tri(factor.shape[1], dtype=bool)]


def unpack(triangles: np.ndarray) -> np.ndarray:
    d = math.isqrt(2 * triangles.shape[1])
    factor = np.zeros((len(triangles), d, d))
    factor[:, np.tri(d, dtype=bool)] = triangles
    return factor


def check_version(rows: np.ndarray) -> None:
    versions = rows[..., COLUMN["version"]]
    if (unknown := versions[np.isfinite(versions) & ~np.isin(versions, range(1, VERSION + 1))]).size:
        raise ValueError(
            f"This run stores its state in format {unknown[0]:g}, and this pymc-ram reads formats 1 to "
            f"{VERSION}. Upgrade pymc-ram."
        )


def positions(rows: np.ndarray, layout: Layout) -> np.ndarray:
    """Each row's unconstrained position, by member and coordinate."""
    flat = rows[..., len(PREFIX) : len(PREFIX) + layout.size]
    return flat.reshape(*rows.shape[:-1], layout.members, layout.d)


def read(rows: np.ndarray) -> Saved:
    """Rebuild the latest complete state from one chain's rows."""
    check_version(rows)
    prefix = dict(zip(PREFIX, rows[:, : len(PREFIX)].T, strict=True))
    kept = np.flatnonzero(prefix["piece"] >= 0)  # an interrupted Zarr trace ends in NaN
    if not len(kept):
        raise ValueError("The run has no draws after tuning, so it does not hold the proposal.")
    last = kept[prefix["draw"][kept].argmax()]
    version, size, pieces = (int(prefix[name][last]) for name in ("version", "size", "pieces"))
    annexes, start = dict.fromkeys(ANNEXES, Annex()), len(PREFIX) + size
    for name in ANNEXES[: _ANNEXES_BY_VERSION[version]]:
        stop = start + 2 + int(rows[last, start])
        annexes[name], start = _read_annex(rows[kept, start:stop], prefix["draw"][kept]), stop
    for taken in np.unique(prefix["taken"][kept])[::-1]:
        same = kept[prefix["taken"][kept] == taken]
        found, first = np.unique(prefix["piece"][same], return_index=True)
        if len(found) == prefix["pieces"][same[0]]:
            vector = rows[same[first], start:].ravel()
            # Joining runs pads the narrower rows with NaN, if their headers were compressed differently.
            header, arrays = _parse(vector[~np.isnan(vector)])
            x = positions(rows[last], header.layout)
            return Saved(
                header, arrays, int(taken), int(prefix["draw"][last]), prefix["lp"][last], x, annexes
            )
    raise ValueError(
        f"The run is too short or too thinned to hold the proposal. It is spread over {pieces} consecutive "
        f"draws after tuning, and the {len(kept)} here do not cover it. "
        "Read it before thinning, or draw more."
    )


def _read_annex(columns: np.ndarray, draws: np.ndarray) -> Annex:
    """An annex in one piece belongs to its draw. Any other never changes, so any draws will do."""
    if not (count := int(columns[draws.argmax(), 1])):
        return Annex()
    if count == 1:
        return Annex(columns[draws.argmax(), 2:], 1)
    same = np.flatnonzero(columns[:, 1] == count)
    found, first = np.unique(draws[same] % count, return_index=True)
    return Annex(columns[same[first], 2:].ravel() if len(found) == count else None, count)


def _parse(vector: np.ndarray) -> tuple[Header, dict[str, np.ndarray]]:
    try:
        at = 1 + int(vector[0])
        header, arrays = Header.decode(vector[1:at]), {}
    except (zlib.error, ValueError, OverflowError) as error:
        raise ValueError(
            f"The run's {STEM}* statistics were altered; they must stay exact float64."
        ) from error
    for name, length in header.fields:
        size = header.layout.members * length
        arrays[name], at = vector[at : at + size].reshape(-1, length), at + size
    return header, arrays
