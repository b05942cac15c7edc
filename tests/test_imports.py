"""The package keeps its shape: each room imports only those before it, and never in a circle."""

import ast
import importlib.util
from pathlib import Path

import networkx as nx
import pytest

NAME = "cirq_eigenphase"
PACKAGE = Path(__file__).parent.parent / NAME
ROOMS = (
    *("version", "errors", "units", "data", "display", "devices", "compilers", "analysis"),
    *("planning", "protocols", "reading", "results", "execution", "prediction", "tasks", "cli"),
)
BLIND = ("analysis", "planning", "protocols")
"""These know H only from records."""
SEEING = ("display", "devices", "compilers", "cirq", "cirq_google")
DOORS = ("", "__main__")
METHODS = ("gaps", "joint", "echo", "counts")
BORROWER = f"{NAME}.analysis.gaps.refinement"
"""It refits the paper's route with the joint fit's model, rather than have a second one."""


def modules(folder, name=NAME):
    """Each module's file by its dotted name, through subfolders and symlinks."""
    found = {}
    for path in sorted(folder.iterdir()):
        if path.is_dir():
            found |= modules(path, f"{name}.{path.name}")
        elif path.suffix == ".py":
            found[name if path.stem == "__init__" else f"{name}.{path.stem}"] = path
    return found


def imports(name, files):
    """Every module that one imports: at the top, in functions, for types, or relatively."""
    package = name if files[name].stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(ast.parse(files[name].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{base}.{alias.name}" if f"{base}.{alias.name}" in files else base


def room(name):
    top, *inner = name.split(".")
    return "".join(inner[:1]) if top == NAME else top


def method(name):
    """The one whose folder a module is in, if any."""
    folder = "".join(name.split(".")[2:3])
    return folder if room(name) in BLIND and folder in METHODS else None


def violations(folder):
    files = modules(folder)
    present = {room(name) for name in files} - set(DOORS)
    found = [f"{odd} is missing, or is no room" for odd in sorted(present ^ set(ROOMS))]
    graph = nx.DiGraph()
    for name in files:
        for imported in imports(name, files):
            its_room = room(name)
            other = room(imported)
            ours = imported.split(".")[0] == NAME
            too_late = (
                ours and its_room in ROOMS and other not in ROOMS[: ROOMS.index(its_room) + 1]
            )
            crosses = method(name) and method(imported) not in (None, method(name))
            if (
                too_late
                or (crosses and name != BORROWER)
                or (its_room in BLIND and other in SEEING)
            ):
                found.append(f"{name} imports {imported}")
            if ours:
                graph.add_edge(name, imported)
    circles = (group for group in nx.strongly_connected_components(graph) if len(group) > 1)
    return found + [f"a circle: {sorted(circle)}" for circle in circles]


def test_the_package_keeps_the_rules():
    assert violations(PACKAGE) == []
    assert len(list(PACKAGE.glob("*.py"))) <= 6


def test_every_room_has_its_tests():
    folders = {room(name) for name in modules(PACKAGE) if name.count(".") > 1}
    assert all(any(Path(__file__).parent.glob(f"{name}/**/test_*.py")) for name in folders)


@pytest.fixture
def package(tmp_path):
    for name in ROOMS:
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").touch()
    assert violations(tmp_path) == []
    return tmp_path


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"analysis/gap/a.py": f"from {NAME}.devices import Target"}, "a imports"),
        ({"analysis/gap/a.py": "from ... import compilers"}, "a imports"),
        ({"planning/echo/a.py": f"import {NAME}.analysis.joint.fit"}, "a imports"),
        ({"protocols/a.py": "def f():\n    import cirq.sim"}, "imports cirq.sim"),
        ({"data/a.py": "if TYPE_CHECKING:\n    from ..results import Result"}, "a imports"),
        ({"data/a.py": f"import {NAME}"}, "a imports"),
        ({"data/a.py": "from . import b", "data/b.py": "from .a import x"}, "a circle"),
    ],
)
def test_the_rules_can_be_broken(package, files, message):
    for name, text in files.items():
        (package / name).parent.mkdir(exist_ok=True)
        (package / name).write_text(text)
    assert message in " ".join(violations(package))


def test_a_renamed_room_is_noticed(package):
    (package / "analysis").rename(package / "numbers")
    assert len(violations(package)) == 2
