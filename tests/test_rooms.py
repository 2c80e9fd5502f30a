"""The folders of the package keep to their jobs."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]

#: From the top down. Rooms on one floor do not import each other.
FLOORS = [
    {"_reports"}, {"_formats"}, {"_api"}, {"_results"}, {"_posterior", "_intervals", "_prediction"},
    {"_fitting"}, {"_likelihood"}, {"_model"}, {"_graph"}, {"_numerics"}, {"_native"}, {"_warnings"},
    {"_types"},
]  # fmt: skip


def imported(file):
    """The dotted name of everything that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    package = ROOT / "pmprofile"
    for file in package.glob("*/**/*.py"):
        room = file.relative_to(package).parts[0]
        (floor,) = (i for i, rooms in enumerate(FLOORS) if room in rooms)
        allowed = {room}.union(*FLOORS[floor + 1 :])
        for name in imported(file):
            top, inner, *_ = [*name.split("."), ""]
            if top == "pmprofile":
                assert inner in allowed or room == "_reports", f"{file} imports {name}"
            assert not (room == "_numerics" and top == "pymc"), f"{file} imports {name}"


def test_private_interfaces_are_imported_only_in_native():
    private = re.compile(
        r"llvmlite|numba\.(core|np|cpython)|pytensor\.link\.(?!jax)|nutpie\.|(numba|pytensor).*\._"
    )
    package = ROOT / "pmprofile"
    rooms = {
        file.relative_to(package).parts[0]
        for file in package.rglob("*.py")
        if any(map(private.match, imported(file)))
    }
    assert rooms == {"_native"}
