"""Whatever rests on another package's private names is in `_internals`, and the manual lists it."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "pymc_ram").rglob("*.py")}
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}
# Python documents `os._exit` and `sys._getframe`. ArviZ 0's list of groups is a version difference.
ELSEWHERE = {"_exit", "_getframe", "_groups_all"}
# PyTensor and Numba have some internals with no underscore.
UNDOCUMENTED = {"jit_fn", "container", "overloads", "call_conv"}


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", getattr(node, "id", None))


def test_no_other_package_reads_a_private_name():
    outside = {path: tree for path, tree in SOURCES.items() if "_internals" not in path.parts}
    ours = {name for tree in outside.values() for name in defined(tree)} | OF_NAMED_TUPLES | ELSEWHERE
    found = {
        f"{path.name}: {node.attr}"
        for path, tree in outside.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and not node.attr.endswith("__")
        if node.attr in UNDOCUMENTED or (node.attr.startswith("_") and node.attr not in ours)
    }
    assert not found


def test_the_manual_names_each_function_that_uses_internals():
    page = (ROOT / "docs/development/architecture.md").read_text()
    for module in ("pymc", "pytensor", "dask"):
        tree = SOURCES[ROOT / "pymc_ram" / "_internals" / f"{module}.py"]
        for node in tree.body:
            assert not isinstance(node, ast.FunctionDef) or f"`{node.name}`" in page
