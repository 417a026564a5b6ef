"""The documented examples run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import adaptax

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in p.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert" in code
    exec(compile(code, page.name, "exec"), {"__name__": "example"})


def test_with_the_persistent_cache_a_second_process_compiles_nothing(tmp_path):
    (recipe,) = re.findall(
        r"```py\n(.*?)```", (ROOT / "docs/guide/compiling.md").read_text(), re.DOTALL
    )
    listen = "import jax; jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
    options = dict(cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, text=True)
    first, second = (
        subprocess.check_output([sys.executable, "-c", listen + recipe], **options)
        for _ in range(2)
    )
    assert "cache_misses" in first and "cache_misses" not in second
    assert second.count("cache_hits") == first.count("compile_requests_use_cache")


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: adaptax\.([\w.]+)", (ROOT / "docs/reference.md").read_text())
    public = {*adaptax.__all__, *(f"prox.{name}" for name in adaptax.prox.__all__)} - {"prox"}
    assert public <= set(listed)


def test_the_code_names_only_pages_that_exist():
    source = "".join(path.read_text() for path in (ROOT / "adaptax").rglob("*.py"))
    pages = set(re.findall(r"docs/[\w/-]+\.md", source))
    assert pages and not [page for page in pages if not (ROOT / page).exists()]
