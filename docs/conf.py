"""Sphinx's settings, for scripts/tools/build_site.py."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging

import jaxlqr

project, release = "jaxlqr", jaxlqr.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["examples"]

html_theme, html_title = "furo", f"jaxlqr {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the notebooks are kept executed, and the tests run them
suppress_warnings = ["myst-nb.lexer"]
copybutton_exclude = ".gp, .go"  # prompts and output

default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_param, napoleon_use_rtype, napoleon_use_ivar = False, False, False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"


def _typeset(translator: Any, node: nodes.Element) -> None:
    """Write mathematics as MathML, which browsers draw by themselves. So the site needs no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    spaced = re.sub(r"(\\log(?:_\w)?) ", r"\1\\, ", node.astext())  # or it would be drawn as logT
    if "\\" in (mathml := convert(spaced, display=display)):
        logging.getLogger(__name__).warning(f"unknown command in {node.astext()!r}", location=node)
    translator.body.append(f'<div class="formula">{mathml}</div>' if display == "block" else mathml)
    raise nodes.SkipNode


def _as_plain_text(app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are written for help(). Keep their formulas from being read as markup."""
    prose = True
    for i, line in enumerate(lines):
        prose = prose and line != "Example:"
        if prose and line.startswith("    ") and not lines[i - 1]:  # a displayed formula
            lines[i] = f"    ``{line.strip()}``"
        elif prose:
            parts = line.split("`")
            parts[::2] = [re.sub(r"[|*]|(?<=\w)_(?!\w)", r"\\\g<0>", part) for part in parts[::2]]
            lines[i] = "`".join(parts)


def _link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """Make code such as `simulate` or `jl.plants.uav()` a link to its entry in the reference."""
    for node in list(tree.findall(nodes.literal)):
        found = re.fullmatch(r"(?:jl\.|jaxlqr\.)?([\w.]+)(\(.*\))?", node.astext())
        is_link = isinstance(node.parent, nodes.reference | nodes.title | addnodes.pending_xref)
        if found and not is_link and found[1].partition(".")[0] in jaxlqr.__all__:
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=f"jaxlqr.{found[1]}")
            node.replace_self(link)
            link += node


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.connect("autodoc-process-docstring", _as_plain_text, priority=100)  # before Napoleon
    app.connect("doctree-read", _link_public_names)
