"""Sphinx's settings for the site, which `scripts/docs` builds.

The pages are plain Markdown, so that they also read well in the repository. Two hooks add what only the site needs.
"""

import re
from typing import Any

import recon

project, release, copyright = "recon", recon.__version__, "2026 The recon contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"recon {release}"
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"


def _navigation(index: str) -> str:
    """The sidebar, with the sections and the links of the first page."""
    trees = []
    for section in index.split("\n## ")[1:]:
        pages = "\n".join(re.findall(r"\]\((\S+)\.(?:md|rst)\)", section))
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n{pages}\n```\n")
    return "".join(trees)


def _complete(app: Any, page: str, source: list[str]) -> None:
    if page == "index":
        source[0] += _navigation(source[0])
    # A line that only links to a script becomes that script.
    source[0] = re.sub(r"(?m)^\[(\w+\.py)\]\(\1\)$", r"```{literalinclude} \1\n:caption:\n```", source[0])


def setup(app: Any) -> None:
    app.connect("source-read", _complete)
