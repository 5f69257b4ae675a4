"""The format in which a run stores a block's kernel, and its reader. See docs/development/formats.md.

Each draw stores one *row* of float64, which begins with a prefix and the block's unconstrained position. A
kernel consists of a *state*, with the arrays that every kernel has, and of *annexes*, which hold things whose
length is not known beforehand, such as a transport map.

`pm.sample` lets only statistics of a fixed size out of a worker, so there the kernel is *spread*: each row
also has one piece of every annex and of the state, and costs O(d). Any other run stores the *whole* kernel
once for each chain, beside its rows.
"""

import base64
import hashlib
import itertools
import json
import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from .._model.layout import Layout, Slot
from . import codec, upgrade
from .codec import Tree

VERSION = 9
ANNEXES = ("map", "emulator", "ladder", "replicas", "subjects", "peaks")
STEM = "ram_state_"
KERNELS = "ram_kernels"
"""The attribute of `sample_stats` that holds a run's whole kernels, as words of base64.

ArviZ takes every group and variable to have chains and draws. An attribute survives its slicing and joining.
"""

PREFIX = ("version", "size", "pieces", "piece", "kernel", "draw", "lp", "acceptance", "target", "scale")
COLUMN = {name: index for index, name in enumerate(PREFIX)}
NO_PIECE = -1  # the value in the column "piece" during tuning

_SHORTEST_PIECE = 40  # numbers. A shorter piece would save little beside the prefix and PyMC's cost of a draw
_FEWEST_PIECES = 11  # a prime above 10, so that thinning by 10 or less cannot skip a piece for ever


@dataclass(frozen=True)
class Header:
    """Describes a block's stored state: which step and variables it belongs to, and its rows' layout."""

    step: str
    proposal: str
    layout: Layout
    fields: tuple[tuple[str, int], ...]  # the state's arrays, each with its length for one member
    auto: tuple[str, ...] = ()  # the arguments that were "auto"
    carried: tuple[str, ...] = ()  # the variables that the block interweaves
    version: int = VERSION  # the format of the run that tuned it
    annexes: tuple[int, ...] = ()  # the length of each annex's pieces. Only the writer uses it
    is_spread: bool = True  # whether the kernel is spread over the rows. Only the writer uses it

    def state(self, arrays: Mapping[str, np.ndarray]) -> Tree:
        header = {k: v for k, v in asdict(self).items() if k not in ("fields", "annexes", "is_spread")}
        shaped = {name: np.reshape(arrays[name], (self.layout.members, n)) * 1.0 for name, n in self.fields}
        return {"header": header, "arrays": shaped}

    @classmethod
    def of(cls, state: Tree) -> Self:
        raw, fields = state["header"], tuple((name, a.shape[1]) for name, a in state["arrays"].items())
        slots = tuple(
            Slot(slot["name"], slot["variable"], tuple(slot["shape"]), slot["dtype"], tuple(slot["dims"]))
            for slot in raw["layout"]["slots"]
        )
        layout, auto, carried = Layout(slots, raw["layout"]["groups"]), raw["auto"], raw["carried"]
        return cls(raw["step"], raw["proposal"], layout, fields, tuple(auto), tuple(carried), raw["version"])

    @cached_property
    def name(self) -> str:
        """The statistic's name. PyMC would stack two of the same name, so each block has its own."""
        identity = json.dumps([self.step, [slot.name for slot in self.layout.slots], *self.carried])
        return STEM + hashlib.sha256(identity.encode()).hexdigest()[:8]

    @cached_property
    def _length(self) -> int:
        return len(codec.encode(self.state({k: np.zeros(self.layout.members * n) for k, n in self.fields})))

    @cached_property
    def pieces(self) -> int:
        """The number of pieces of a spread state, or 0 if the kernel is stored whole.

        It is 1, or a prime that no usual thinning is a multiple of.
        """
        if not self.is_spread:
            return 0
        # t-pCN moves that `jumps="auto"` added make the pieces longer and not more numerous, so that a run
        # needs no more draws to hold its state.
        unasked = sum(n for name, n in self.fields if name.startswith("jump_") and "jumps" in self.auto)
        length = self._length - self.layout.members * unasked
        most = min(length // _SHORTEST_PIECE, self.layout.size, max(self.layout.d, _FEWEST_PIECES))
        return next(filter(_is_prime, range(most, _FEWEST_PIECES - 1, -1)), 1)

    @cached_property
    def places(self) -> dict[str, slice]:
        """The columns of each part of a row that follows the position.

        In a spread row, an annex's columns begin with the length and the number of its pieces.
        """
        widths = dict(zip(ANNEXES, self.annexes, strict=True))
        if self.is_spread:
            widths = {name: 2 + n for name, n in widths.items()} | {"state": -(-self._length // self.pieces)}
        else:
            widths = {"replicas": widths["replicas"]}
        edges = np.cumsum([len(PREFIX) + self.layout.size, *widths.values()]).tolist()
        return dict(zip(widths, map(slice, edges, edges[1:]), strict=False))

    @property
    def width(self) -> int:
        return int(max(place.stop for place in self.places.values()))


class Annex(NamedTuple):
    """One annex, as read from a run."""

    content: Tree | None = None
    pieces: int = 0  # the number of consecutive draws that it is spread over

    @property
    def is_lost(self) -> bool:
        """Whether the run is too short or too thinned to hold it."""
        return self.content is None and self.pieces > 0


@dataclass(frozen=True)
class Saved:
    """One chain's kernel and position for one block, as read from a run."""

    header: Header
    arrays: Mapping[str, np.ndarray]  # by member, as they were at draw `taken`
    taken: int
    draw: int  # the count of draws at the last row, tuning included
    lp: float
    x: np.ndarray
    annexes: Mapping[str, Annex]
    replicas: np.ndarray  # a tempered chain's replicas, padded with zeros

    @property
    def iterations(self) -> int:
        """The number of iterations in a draw."""
        return int(self.arrays["iterations"][0, 0])

    @property
    def modes(self) -> int:
        """The number of modes that have a local proposal."""
        return _modes(self.arrays)

    @property
    def lacks_modes(self) -> bool:
        """Whether tuning knows or suspects that it has left out some modes."""
        return "lacks_modes" in self.arrays and bool(self.arrays["lacks_modes"][0, 0])

    @property
    def S(self) -> np.ndarray:
        return self.arrays["scale"][:, :, None] * codec.unpack(self.arrays["factor"])


def _modes(arrays: Mapping[str, np.ndarray]) -> int:
    return int(arrays["modes"][0, 0]) if "modes" in arrays else 1


def _is_prime(n: int) -> bool:
    return all(n % k for k in range(2, math.isqrt(n) + 1))


def annex_rows(content: Tree, width: int) -> np.ndarray:
    """Cut an annex into a prime number of rows. Each has the pieces' length and number, and one piece."""
    vector = codec.encode(content)
    count = next(filter(_is_prime, itertools.count(max(-(-len(vector) // width), _FEWEST_PIECES))))
    pieces = np.pad(vector, (0, count * width - len(vector))).reshape(count, -1)
    return np.hstack([np.tile([width, count], (count, 1)), pieces])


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


def as_word(kernel: np.ndarray) -> str:
    return base64.b64encode(kernel.astype("<f8").tobytes()).decode()


def fingerprint(word: str) -> int:
    """The number by which a row names its whole kernel. A float64 holds it exactly."""
    return int.from_bytes(hashlib.sha256(word.encode()).digest()[:6], "little")


def words_in(*attributes: Mapping[Any, Any]) -> list[str]:
    """Return the distinct whole kernels. `arviz.concat` lists those of several runs under a longer name."""
    values = [value for attrs in attributes for name, value in attrs.items() if str(name).endswith(KERNELS)]
    texts = [text for value in values for text in ([value] if isinstance(value, str) else value) if text]
    return list(dict.fromkeys(word for text in texts for word in text.split()))


def read(rows: np.ndarray, kernels: Mapping[int, str]) -> Saved:
    """Read one chain's last state from its rows. `kernels` has the run's whole ones, by fingerprint."""
    check_version(rows)
    kept = np.flatnonzero(rows[:, COLUMN["piece"]] >= 0)  # an interrupted Zarr trace ends in NaN
    if not len(kept):
        raise ValueError("The run has no draws after tuning, so it does not hold the proposal.")
    last = rows[kept[rows[kept, COLUMN["draw"]].argmax()]]
    start = len(PREFIX) + int(last[COLUMN["size"]])
    if last[COLUMN["pieces"]]:
        tree, replicas = _gathered(rows[kept[rows[kept, COLUMN["pieces"]] > 0]], last, start)
    elif word := kernels.get(int(last[COLUMN["kernel"]])):
        tree, replicas = codec.decode(np.frombuffer(base64.b64decode(word), "<f8")), last[start:]
        tree["annexes"] = {name: Annex(content, 1) for name, content in tree["annexes"].items()}
    else:
        raise ValueError(
            f"The run lacks a chain's proposal, which was stored in sample_stats.attrs[{KERNELS!r}]. "
            f"Keep that attribute, and do not round the {STEM}* statistics."
        )
    header, annexes = Header.of(tree), dict.fromkeys(ANNEXES, Annex()) | tree["annexes"]
    draw, lp, x = int(last[COLUMN["draw"]]), last[COLUMN["lp"]], positions(last, header.layout)
    return Saved(header, tree["arrays"], tree["taken"], draw, lp, x, annexes, replicas)


def _gathered(rows: np.ndarray, last: np.ndarray, start: int) -> tuple[Tree, np.ndarray]:
    """Reassemble a spread kernel. Also return the replicas, which every row holds in full."""
    version, places = int(last[COLUMN["version"]]), {}
    for name in ANNEXES[: upgrade.ANNEXES.get(version)]:
        places[name] = slice(start, start := start + 2 + int(last[start]))
    replicas = last[places.pop("replicas", slice(0))][2:]
    vector, taken = _latest_state(rows, start)
    tree = _checked(upgrade.state if version <= upgrade.LAST else codec.decode, vector)
    layout, annexes = Header.of(tree).layout, {}
    for name, place in places.items():
        if count := int(last[place][1]):
            same = np.flatnonzero(rows[:, place.start + 1] == count)
            found, first = np.unique(rows[same, COLUMN["draw"]] % count, return_index=True)
            vector, content = rows[same[first], place][:, 2:].ravel(), None
            if len(found) == count and version <= upgrade.LAST:
                content = upgrade.annex(name, vector, layout.members, layout.d, _modes(tree["arrays"]))
            elif len(found) == count:
                content = _checked(codec.decode, vector)
            annexes[name] = Annex(content, count)
    return tree | {"annexes": annexes, "taken": taken}, replicas


def _latest_state(rows: np.ndarray, start: int) -> tuple[np.ndarray, int]:
    """Return the latest state of which the rows hold every piece, and the draw at which it was taken."""
    pieces, piece, taken = (rows[:, COLUMN[name]] for name in ("pieces", "piece", "kernel"))
    for draw in np.unique(taken)[::-1]:
        same = np.flatnonzero(taken == draw)
        found, first = np.unique(piece[same], return_index=True)
        if len(found) == pieces[same[0]]:
            vector = rows[same[first], start:].ravel()
            # Joining runs pads the narrower rows with NaN, if their headers were compressed differently.
            return vector[~np.isnan(vector)], int(draw)
    raise ValueError(
        f"The run is too short or too thinned to hold the proposal. It is spread over {pieces[-1]:.0f} "
        f"consecutive draws after tuning, and the {len(rows)} here do not cover it. "
        "Read it before thinning, or draw more."
    )


def _checked(decode: Callable[[np.ndarray], Tree], vector: np.ndarray) -> Tree:
    try:
        return decode(vector)
    except (zlib.error, ValueError, OverflowError) as error:
        raise ValueError(
            f"The run's {STEM}* statistics were altered; they must stay exact float64."
        ) from error
