"""The manual: `sphinx-build docs build/manual`."""

import re
import textwrap
from typing import Any

import adaptax

project, release = "adaptax", adaptax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def _as_rest(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """In a docstring, a step or an indented paragraph is an equation, and a bar is a norm."""
    paragraphs = []
    for text in "\n".join(lines).split("\n\n"):
        if text.startswith(("    ", "v <- ")):
            text = f".. code-block:: text\n\n{textwrap.indent(text, '    ')}"
        elif not text.startswith(">>>"):
            text = re.sub(r"`[^`]*`|\|", lambda found: found[0] if found[0] != "|" else r"\|", text)
        paragraphs.append(text)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _as_rest, priority=400)  # Before Napoleon.
