"""Imports point one way, and the public names are all there."""

import ast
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


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "cmbexplorer":
            for alias in node.names:
                yield f"{node.module}.{alias.name}".split(".")[1]


def test_imports_point_down():
    upward = [
        f"{file.relative_to(PACKAGE)} imports {part}"
        for file in PACKAGE.rglob("*.py")
        if (own := file.relative_to(PACKAGE).parts[0].removesuffix(".py")) != "__init__"
        for part in imported_parts(file)
        if part != own and HEIGHT[part] >= HEIGHT[own]
    ]
    assert upward == []


def test_every_public_name_is_there():
    assert all(callable(getattr(cx, name)) for name in cx.__all__ if name != "__version__")
    assert not hasattr(cx, "solve")
