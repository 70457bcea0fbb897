"""The site of the manual: sphinx-build -c docs . site

Its sources are the README, these pages and the notebooks where they lie, so their links work as plain files too.
"""

import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

from jaxbdg import __version__

project, release = "jaxbdg", __version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say in words what each argument may be
autodoc_inherit_docstrings = False
napoleon_use_ivar, napoleon_use_param = True, False  # arguments that share a description stay together

html_theme, html_title = "furo", f"jaxbdg {release}"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False

_MANUAL = (
    "conventions accuracy steady gradients gates large circuits performance interactions kwant results paper method"
)
_CONTENTS = {
    "Manual": [f"docs/{page}" for page in _MANUAL.split()],
    "Notebooks": ["notebooks/*"],
    "Reference": ["docs/reference", "docs/api", "CHANGELOG", "docs/architecture"],
}


def _add_contents(_: Sphinx, page: str, source: list[str]) -> None:
    """Gives the README the site's table of contents, which would only clutter the plain file."""
    if page == root_doc:
        for caption, pages in _CONTENTS.items():
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```\n"])


def _escape_bars(*arguments: Any) -> None:
    """Docstrings write a modulus as |x|, which reStructuredText would take for a substitution."""
    lines = arguments[-1]
    lines[:] = [line if line.lstrip().startswith(">>>") else line.replace("|", r"\|") for line in lines]


def _write_math(writer: Any, node: nodes.Element) -> None:
    """Typesets as MathML, which browsers draw without a script or a network."""
    if isinstance(node, nodes.math_block):
        style = "overflow: auto hidden; padding: 0.5em 0; font-size: 115%"  # a long formula scrolls sideways
        writer.body.append(f'<div style="{style}">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """The README is the front page."""
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-docstring", _escape_bars)
    app.connect("build-finished", _add_index)
