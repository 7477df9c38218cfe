"""No file of the package reaches into another. `lint-imports` holds the layers."""

import ast
from pathlib import Path

import jaxlife

# The methods of named tuples, and the rows of SciPy's CensoredData, which has no public ones.
FOREIGN = {"_asdict", "_fields", "_make", "_replace", "_uncensored", "_left", "_right", "_interval"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in FOREIGN


def defined(node):
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    if isinstance(getattr(node, "ctx", None), ast.Store):
        return getattr(node, "id", None) or getattr(node, "attr", None)


def test_no_file_uses_the_private_names_of_another():
    for path in Path(jaxlife.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - set(map(defined, nodes))
        used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
        assert not [name for name in used if is_private(name)], path
