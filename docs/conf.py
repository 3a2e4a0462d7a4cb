"""The site's configuration. Build it with ``sphinx-build -W docs site``."""

import shutil
from pathlib import Path

import netreg

project, author, release = "netreg", "The netreg developers", netreg.__version__
copyright = "2026, The netreg developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
# The tests run the notebooks and the examples.
nb_execution_mode = "off"
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
napoleon_use_rtype = False

_HERE = Path(__file__).parent
shutil.copytree(_HERE.parent / "notebooks", _HERE / "notebooks", dirs_exist_ok=True)


def _to_the_copies(app, page, source):
    source[0] = source[0].replace("](../notebooks/", "](notebooks/").replace("](../docs/", "](../")


def setup(app):
    app.connect("source-read", _to_the_copies)
