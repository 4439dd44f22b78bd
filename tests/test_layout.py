"""Imports point one way and form no circle, folders stay small, and the public names are there."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import cmbexplorer as cx

PACKAGE = Path(cx.__file__).parent
LAYERS = [
    {"_version", "checks"},
    {"blas", "compiled", "progress", "threads"},
    {"sphere"},
    {"sky", "solvers"},
    {"files"},
    {"plots"},
    {"inference"},
    {"runs"},
    {"ui"},
    {"bench"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
FILES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
    if file != PACKAGE / "__init__.py"
}


def imports_of(file):
    """The package's modules that a file imports anywhere, in functions and for types too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            inner = name.removeprefix("cmbexplorer.")
            if inner != name:
                yield from [each for each in (inner, inner.rpartition(".")[0]) if each in FILES][:1]


IMPORTS = {module: set(imports_of(file)) for module, file in FILES.items()}


def test_imports_point_down():
    pairs = {(a.split(".")[0], b.split(".")[0]) for a in IMPORTS for b in IMPORTS[a]}
    assert ("ui", "runs") in pairs
    assert [(a, b) for a, b in pairs if a != b and HEIGHT[b] >= HEIGHT[a]] == []


def test_imports_form_no_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(FILES)


def test_no_folder_has_over_15_modules():
    counts = Counter(file.parent for file in FILES.values() if file.stem != "__init__")
    assert [folder for folder, count in counts.items() if count > 15] == []


def test_importing_the_package_loads_neither_panel_nor_dask():
    code = "import sys, cmbexplorer; cmbexplorer.clean; print({'panel', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_public_name_is_there():
    assert all(callable(getattr(cx, name)) for name in cx.__all__ if name != "__version__")
    assert not hasattr(cx, "solve")
