"""Each layer imports only from those below it."""

import re
from pathlib import Path

import pytest

import adaptax

LAYERS = ["_arrays", "_step", "_methods", "_solver", "_api"]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_above_it(layer):
    sources = [path.read_text() for path in Path(adaptax.__path__[0], layer).rglob("*.py")]
    used = set(re.findall(r"^\s*from adaptax(?:\.| import )(\w+)", "".join(sources), re.MULTILINE))
    assert used and used <= set(LAYERS[: LAYERS.index(layer) + 1])
