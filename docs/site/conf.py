"""Sphinx's settings. The source folder is the repository, so links work as they do on GitHub."""

import shutil
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

import reference_pages

import seqdesign_env

project = html_title = "seqdesign"
release = seqdesign_env.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build"]

myst_heading_anchors = 3
myst_enable_extensions = ["deflist", "html_image"]
smartquotes_action = "D"  # Dashes only, so that the ' of a transpose stays as it is.
default_role = "literal"  # Single backticks in a docstring mark code, as they do in Markdown.

autodoc_typehints = "none"
autodoc_mock_imports = ["stable_baselines3"]
autodoc_member_order = "bysource"
napoleon_use_ivar = True
strip_signature_backslash = True  # Keeps the last character of a name such as `coef_`.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]

# Every page but the README belongs in one of these groups, or the build fails.
_SIDEBAR = {
    "Start here": ["docs/concepts", "docs/paper", "docs/looking-ahead"],
    "For methodologists": ["docs/scenarios", "docs/planners", "docs/studies", "docs/extending"],
    "For RL researchers": ["docs/rl", "docs/environment"],
    "For trialists": ["docs/own-data", "docs/coins", "docs/real-trials"],
    "Reference": ["docs/reference/python", "docs/reference/command", "docs/reference/scenario"],
    "The project": ["docs/performance", "docs/upgrading", "docs/architecture", "CONTRIBUTING"],
}


def _contents():
    for caption, pages in _SIDEBAR.items():
        yield "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"])


def _add_generated_text(app, page, source):
    """Add what only the site has, so that the Markdown files need no Sphinx syntax."""
    if page == root_doc:
        source[0] = "\n\n".join([source[0], *_contents()])
    elif page == "docs/paper":
        source[0] = "\n\n".join(reference_pages.with_source(source[0]))
    elif page == "docs/reference/python":
        source[0] = "\n\n".join(reference_pages.with_docstrings(source[0]))


def _add_index_page(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", _add_generated_text)
    app.connect("build-finished", _add_index_page)
