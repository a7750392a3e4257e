"""Builds the manual as a site, with `make docs`.

The pages are plain Markdown, so that they also read well in the repository. The hooks here adapt
what differs on the site: links that leave docs/, the changelog, and the docstrings' conventions.
"""

import re
from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.util import logging

import distopt

DOCS = Path(__file__).parent

project = "distopt"
release = distopt.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4

html_theme = "furo"
html_title = f"distopt {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["tables.css"]
toc_object_entries_show_parents = "hide"

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # the docstrings say in words what each argument may be
napoleon_use_ivar = True

# Users make these themselves. Other classes are only returned, so their constructors are noise.
CONSTRUCTED = {"Clusters", "Protocol", "RateModel", "Score"}


def adapt_page(app, name, source):
    """Fills in the changelog, and keeps only the text of links to folders of the repository."""
    text = source[0]
    if name == "changelog":
        changelog = DOCS.parent / "CHANGELOG.md"
        app.env.note_dependency(changelog)
        text = changelog.read_text(encoding="utf-8").replace("](docs/", "](")
        text = re.sub(r"\]\((?!http|#)([^)#]+)\)", from_the_root, text)
    text = text.replace("](../CHANGELOG.md", "](changelog.md")
    source[0] = re.sub(r"\[([^\]]+)\]\((\.\./[^)#]*)[^)]*\)", outside_link, text)


def from_the_root(link):
    """Redirects a link of the changelog, which lies one folder above the pages."""
    if (DOCS / link[1]).exists():
        return link[0]
    return f"](../{link[1]})"


def outside_link(link):
    """A file outside docs/ becomes a download, and a folder becomes plain text."""
    text, path = link.groups()
    if (DOCS / path).is_dir():
        return text
    return link[0]


def link_pages(app, what, name, obj, options, lines):
    """Turns a docstring's mention of a page, such as docs/config.md, into a link."""
    lines[:] = [re.sub(r"\bdocs/(\w+)\.md", r":doc:`/\1`", line) for line in lines]


def hide_constructor(app, what, name, obj, options, signature, returns):
    if what == "class" and obj.__name__ not in CONSTRUCTED:
        return "", None
    return None


def require_public_names(app, env):
    """Warns of a public name that api.md leaves out."""
    for name in distopt.__all__:
        if f"distopt.{name}" not in env.domains.python_domain.objects:
            logging.getLogger(__name__).warning("distopt.%s is missing from api.md", name)


def setup(app):
    app.connect("source-read", adapt_page)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("env-check-consistency", require_public_names)
    # Pygments has no lexer for CSV.
    app.add_lexer("csv", TextLexer)
