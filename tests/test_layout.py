"""Each layer imports only from those below it."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import adaptax

LAYERS = [
    "_habits",
    "_arrays",
    "_tracing",
    "_momentum",
    "_bounds",
    "_problem",
    "_metric",
    "_solver",
    "_constrained",
]
LAYERS += ["_derivatives", "_covariance", "_api"]


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_a_layer_imports_nothing_above_it(layer):
    root = Path(adaptax.__path__[0])
    sources = [
        path.read_text() for path in (*root.glob(f"{layer}.py"), *root.glob(f"{layer}/**/*.py"))
    ]
    used = set(re.findall(r"^\s*from adaptax(?:\.| import )(\w+)", "".join(sources), re.MULTILINE))
    assert used and used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_no_module_imports_one_that_imports_it():
    root, imports = Path(adaptax.__path__[0]), {}
    for path in root.rglob("*.py"):
        nodes = (n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom))
        used = {f"{n.module}{end}" for n in nodes for a in n.names for end in ("", f".{a.name}")}
        imports[".".join(path.relative_to(root.parent).with_suffix("").parts)] = used
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > len(imports)
