"""The manual as a site. From the repository's root: sphinx-build -W -c docs . site

The sources are the Markdown pages, the stored notebooks and the examples, where they lie. So a link between them
works both on the site and in the repository.
"""

import ast
import re
import shutil
from importlib.metadata import version as installed_version
from pathlib import Path

from docutils import nodes
from docutils.utils.math import MathError, latex2mathml
from sphinx import addnodes
from sphinx.util import logging

project = "cvxcert"
release = installed_version("cvxcert")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
source_suffix = {".md": "myst-nb", ".ipynb": "myst-nb", ".py": "myst-nb"}
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "tutorials/*",
    "examples/*",
    "benchmarks/README.md",
]
exclude_patterns = ["tutorials/*.py", "examples/__init__.py"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"cvxcert {release}"
html_math_renderer = "mathml"
html_static_path = ["_site"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False

SIDEBAR = {
    "Start": ["docs/getting-started", "docs/choosing", "tutorials/README", "examples/README"],
    "Guides": [
        "docs/modelling",
        "docs/methods",
        "docs/studies",
        "docs/design",
        "docs/policies",
        "docs/probability",
        "docs/expectation",
        "docs/beyond-lp",
        "docs/certificates",
    ],
    "Supply networks": ["docs/supply-chains", "docs/files", "docs/command-line"],
    "Background": ["docs/mathematics", "docs/limits", "docs/benchmarks", "docs/bibliography"],
    "Look up": [
        "docs/reference",
        "docs/reference-supplychain",
        "docs/glossary",
        "docs/certificate-format",
        "CHANGELOG",
    ],
    "Development": ["docs/architecture", "Running the benchmarks </benchmarks/README>"],
}


def toctree(pages, caption=""):
    entries = "\n".join(page if "<" in page else f"/{page}" for page in pages)
    return f"\n\n```{{toctree}}\n:hidden:\n{f':caption: {caption}' * bool(caption)}\n\n{entries}\n```\n"


def example_page(name, code):
    """An example's docstring as text, and then its code."""
    module = ast.parse(code)
    body = "\n".join(code.splitlines()[module.body[0].end_lineno :]).strip()
    title = name.replace("_", " ").capitalize()
    return f"# {title}\n\n{ast.get_docstring(module)}\n\n`examples/{name}.py`:\n\n```python\n{body}\n```\n"


def complete_page(app, docname, source):
    """Add what only the site needs, so that the files stay plain Markdown and Python."""
    folder, _, name = docname.rpartition("/")
    if docname == root_doc:
        source[0] += "".join(toctree(pages, caption) for caption, pages in SIDEBAR.items())
    elif folder in ("tutorials", "examples") and name == "README":
        names = dict.fromkeys(re.findall(r"\]\((\w+)\.(?:py|ipynb)\)", source[0]))
        source[0] += toctree(f"{folder}/{name}" for name in names)
    elif folder == "examples":
        source[0] = example_page(name, source[0])


def link_public_names(app, doctree):
    """Link each `cc.name` and `sc.name` in the text to its entry in the reference."""
    modules = {"cc": "cvxcert", "sc": "cvxcert.supplychain"}
    for literal in list(doctree.findall(nodes.literal)):
        alias, _, name = literal.astext().partition("(")[0].partition(".")
        if alias in modules and name and isinstance(literal.parent, nodes.paragraph):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=f"{modules[alias]}.{name}")
            link["refwarn"] = True
            literal.replace_self(link)
            link += literal


def write_formula(writer, node):
    """Browsers draw MathML themselves, so the site needs no script and no network for its formulas."""
    is_block = isinstance(node, nodes.math_block)
    try:
        formula = latex2mathml.tex2mathml(node.astext(), as_block=is_block)
    except MathError as error:
        logging.getLogger(__name__).warning("%s", error, location=node)
        raise nodes.SkipNode from error
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def add_index_page(app, exception):
    if exception is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", complete_page)
    app.connect("doctree-read", link_public_names)
    app.connect("build-finished", add_index_page)
