"""Reading the run formats 1 to 8 into the trees that `codec` gives for the current format.

Nothing writes those formats. Their rows are laid out like the current ones, but may have fewer annexes, and
each vector has a layout of its own.
"""

import json
import math

import numpy as np

from .codec import Tree, text_of

LAST = 8
"""The last format that is read here."""

ANNEXES = {1: 0, 2: 1, 3: 2, 4: 4, 5: 4, 6: 4, 7: 4, 8: 6}
"""The number of annexes in a row, by format."""

_KNOTS = 7  # knots for each coordinate of a transport map
_PEAKS = 4  # places for peaks in each group
_SUBJECTS = (
    "is_log", "inputs", "centre", "matrix", "nodes", "weights", "counts", "shift", "reach", "owner", "offset",
    "basis", "is_exponential",
)  # fmt: skip
_INTEGERS = {"free", "is_log", "inputs", "counts", "owner", "is_exponential"}


def state(vector: np.ndarray) -> Tree:
    """Read a state: a JSON header that lists the fields, and then each field member by member.

    A header of format 1 has no `auto`.
    """
    text, rest = text_of(vector)
    header, arrays = json.loads(text), {}
    groups, (slot, *_) = header["layout"]["groups"], header["layout"]["slots"]
    members = slot["shape"][slot["dims"].index(groups)] if groups else 1
    for name, length in header["fields"]:
        own, rest = np.split(rest, [members * length])
        arrays[name] = own.reshape(members, length)
    defaults = {"auto": ["steps_per_draw"] * ("jump_share" in arrays), "version": 1, "carried": []}
    return {"header": defaults | header, "arrays": arrays}


def annex(name: str, vector: np.ndarray, members: int, d: int, modes: int) -> Tree:
    """Read the annex `name` of a block with these numbers of members, dimensions and local proposals."""
    if name == "map":
        return {"modes": _modes(vector, d, modes)} if modes > 1 else {"map": _map(vector, d)}
    if name == "ladder":
        n = int(vector[0])
        betas, centre, widths, S, _ = np.split(vector[1:].copy(), np.cumsum([n, d, d, n * d * (d + 1) // 2]))
        return {"betas": betas, "centre": centre, "inverse_width": widths, "factors": S.reshape(n, -1)}
    if name == "peaks":
        by_group = vector[: members * (1 + d + _PEAKS * d)].reshape(members, -1)
        counts, widths, places = (each.copy() for each in np.hsplit(by_group, [1, 1 + d]))
        return {
            "counts": counts[:, 0].astype(np.intp),
            "places": places.reshape(members, -1, d),
            "widths": widths,
        }
    return _subjects(vector) if name == "subjects" else _emulator(vector)


def _map(vector: np.ndarray, d: int) -> Tree:
    sizes = d, d * d, 2 * d, _KNOTS * d, 2 * d, 2 * d + 1
    centre, basis, box, knots, slopes, ends, rest = np.split(vector, np.cumsum(sizes))
    return {
        "centre": centre, "basis": basis.reshape(d, d), "box": box.reshape(2, d), "ends": ends,
        "terms": rest[: 3 * int(ends[-1])].reshape(3, int(ends[-1])), "knots": knots.reshape(d, _KNOTS),
        "slopes": slopes.reshape(d, 2),
    }  # fmt: skip


def _modes(vector: np.ndarray, d: int, count: int) -> list[Tree]:
    """Read the local proposals. Each has four numbers, its centre, two triangular factors and its map."""
    modes = []
    for _ in range(count):
        weight, label, length, size = vector[:4].tolist()
        _, centre, factors, own, vector = np.split(vector, np.cumsum([4, d, d * (d + 1), int(size)]))
        mode = {"weight": weight, "label": int(label), "length": length, "centre": centre}
        modes.append(mode | {"factors": factors.reshape(2, -1), "map": _map(own, d) if size else None})
    return modes


def _subjects(vector: np.ndarray) -> Tree:
    """Read the subjects' emulators.

    Each array follows its number of axes and its shape. Those by subject are padded to the largest.
    """
    found, at = Tree(), 0
    for name in ("rates", "free", *_SUBJECTS):
        shape = tuple(map(int, vector[at + 1 : at + 1 + int(vector[at])]))
        start = at + 1 + len(shape)
        at = start + math.prod(shape)
        found[name] = vector[start:at].reshape(shape).astype(np.intp if name in _INTEGERS else np.float64)
    steepest, count = np.zeros(len(found["is_log"])), len(found["shift"])
    np.maximum.at(steepest, found["inputs"], np.abs(found["matrix"]).max(axis=1, initial=0.0))
    constants = np.exp(found["offset"], out=found["offset"].copy(), where=found["is_exponential"] > 0)
    is_fitted = (found["counts"][:, 2] > 0) & found["matrix"].any(axis=(1, 2))
    emulators = {
        "subjects": count - 1, "is_log": found["is_log"], "spreads": 1 / np.where(steepest, steepest, np.inf),
        "constants": constants, "members": [_member(found, g) for g in np.flatnonzero(is_fitted).tolist()],
    }  # fmt: skip
    moves = {name: found[name].tolist() for name in ("rates", "free")}
    return {**moves, "emulators": emulators, "peak_inputs": np.zeros(0), "stand_in": np.zeros(0)}


def _member(found: Tree, g: int) -> Tree:
    """Cut one subject's radial basis functions out of the padded arrays."""
    (nodes, places, loads), matrix = found["counts"][g], found["matrix"][g]
    read, outputs, features = matrix.any(axis=0), np.flatnonzero(found["owner"] == g), len(matrix)
    is_log = found["is_exponential"][outputs] > 0
    anchors = found["offset"][outputs] + np.vstack([0 * outputs, found["basis"][outputs, :loads].T])
    anchors[:, is_log] = np.exp(anchors[:, is_log])
    fit = {
        "inputs": np.arange(read.sum()), "warps": np.outer([0.0, 0.0, np.inf], np.ones(read.sum())),
        "transport_map": _map(np.zeros(1), 0), "centre": found["centre"][g, read],
        "matrix": matrix[:, read].copy(), "stretch": np.ones(features),
        "nodes": found["nodes"][g, :, :places].copy(),
        "weights": found["weights"][g, :loads, : nodes + (features + 1) * (features + 2) // 2].copy(),
        "slopes": np.zeros(loads), "noise_scale": np.zeros(0), "ceiling": 0.0,
        "shift": float(found["shift"][g]), "reach": float(found["reach"][g]) / 2, "is_log": is_log,
    }  # fmt: skip
    part = {"kind": "RadialSurrogate", "outputs": anchors, "fit": fit}
    return {"subject": g, "inputs": found["inputs"][g, read], "outputs": outputs, "surrogate": part}


def _emulator(vector: np.ndarray) -> Tree:
    """Read an emulator. Each matrix follows its shape, and zeros follow the last matrix.

    Formats before 6 have 13 matrices. In later ones, the 22nd is the vector of the next mode's emulator.
    """
    matrices, end = [], len(np.trim_zeros(vector, "b"))
    while end > 0:
        rows, columns = map(int, np.r_[vector[:2], 0][:2])
        matrices.append(vector[2 : 2 + rows * columns].reshape(rows, columns).copy())
        vector, end = vector[2 + rows * columns :], end - 2 - rows * columns
    matrices += [np.zeros((1, 0))] * (22 - len(matrices))
    noise_scale, numbers, inputs, mapping, centre, matrix, stretch, nodes, weights, slopes = matrices[:10]
    x, others, outputs, held_out, *memory, further = matrices[10:]
    moves, iterations, ceiling, shift, reach, is_log, size = numbers[0].tolist()
    warps = np.outer([0.0, 0.0, 0.0, np.inf], np.ones(inputs.shape[1]))
    warps[: len(inputs)] = inputs  # formats before 6 have only the rates
    fit = {
        "inputs": warps[0].astype(np.intp), "warps": warps[1:], "centre": centre[0], "matrix": matrix,
        "transport_map": _map(mapping[0], x.shape[1]) if mapping.size else _map(np.zeros(1), 0),
        "stretch": stretch[0], "nodes": nodes, "weights": weights, "slopes": slopes[0],
        "noise_scale": noise_scale[0], "ceiling": ceiling, "shift": shift, "reach": reach,
        "is_log": bool(is_log),
    }  # fmt: skip
    part = {
        "kind": "RadialSurrogate",
        "size": int(size),
        "x": x,
        "others": others,
        "outputs": outputs,
        "fit": fit,
    }
    return {
        "moves": int(moves), "iterations": int(iterations), "figures": {}, "proposals": None,
        "noise_scale": noise_scale[0].tolist(), "held_out": held_out,
        "memory": _memory(*memory) if memory[-1].size else None,
        "parts": [part, *(_emulator(further[0])["parts"] if further.size else [])],
    }  # fmt: skip


def _memory(*matrices: np.ndarray) -> Tree:
    boxes, elements, inputs, marks, peaks, searched, figures = matrices
    noise, error, *checksums = figures[0].tolist()
    return {
        "boxes": bytes(boxes[0].astype(np.uint8)).decode(), "elements": elements[0].astype(np.intp),
        "inputs": inputs, "marks": marks[0], "noise": noise, "peaks": peaks, "searched": searched,
        "error": error, "checksums": list(map(int, checksums)),
    }  # fmt: skip
