"""Sphinx's settings for `make docs`.

The sources start at the repository's root, so that links work alike on the site and in a checkout.
"""

import re
import shutil
from pathlib import Path

from mlsis_dask import __version__

project, release = "mlsis-dask", __version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md"]
exclude_patterns = [".*", "build", "*.zarr"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
highlight_language = "text"
smartquotes = False  # A value such as "raise" can then be copied from the page.

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings say in words what each argument may be.
napoleon_use_param = False  # Arguments that share a description then stay in one entry.

html_theme = "furo"  # It uses the reader's own fonts, and fetches nothing from the network.
# At this size a line of 100 characters fits the column.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
html_title = project
html_copy_source = html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def add_menu(app, page, source):
    """The README's tables of pages are the site's menu, with their headings as its captions."""
    if page == root_doc:
        for caption, rows in re.findall(r"^\| (.+?) \|.*\n((?:\|.*\n)+)", source[0], re.MULTILINE):
            if links := re.findall(r"^\| \[(.+?)\]\((docs/.+?)\.md\)", rows, re.MULTILINE):
                entries = "".join(f"{title} <{path}>\n" for title, path in links)
                source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_index)
