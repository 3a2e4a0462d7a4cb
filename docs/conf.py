"""The site's configuration. Build it with ``sphinx-build -W docs site``."""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import netreg

project, author, release = "netreg", "The netreg developers", netreg.__version__
copyright = "2026, The netreg developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
# The pages run their examples here. The notebooks have their outputs, and the tests run them.
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "auto", 300, True
nb_execution_in_temp, nb_merge_streams = True, True
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "groupwise", True
napoleon_use_rtype, toc_object_entries_show_parents = False, "hide"

html_theme, html_title, html_math_renderer = "pydata_sphinx_theme", "netreg", "mathml"
html_static_path, html_css_files, html_show_sourcelink = ["static"], ["manual.css"], False
html_sidebars, html_context = {"index": []}, {"default_mode": "light"}
html_theme_options = {"navbar_end": [], "footer_end": [], "secondary_sidebar_items": []}

_HERE = Path(__file__).parent
_NOTEBOOK = "---\nfile_format: mystnb\nkernelspec:\n  name: python3\n---\n"
_EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python$", re.MULTILINE)
_PUBLIC = {name: f"netreg.{name}" for name in netreg.__all__ if name[0] != "_"}
_PUBLIC |= {name: f"netreg.datasets.{name}" for name in netreg.datasets.__all__}
_PUBLIC.pop("datasets", None)


def _write_reference():
    """A page for each public class and function."""
    (folder := _HERE / "names").mkdir(exist_ok=True)
    for name, path in _PUBLIC.items():
        text = f".. autofunction:: {path}\n"
        if inspect.isclass(getattr(netreg, name, None)):
            text = f".. autoclass:: {path}\n   :members:\n"
            text += "   :inherited-members: str, BaseException, Warning\n"
        # A class and a function may differ by case alone, which not every file system tells apart.
        (folder / f"{_page(name)}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n{text}")


def _page(name):
    return f"class_{name}" if name[0].isupper() else f"function_{name}"


def _for_the_site(app, page, source):
    """The pages are plain Markdown, so that they read well in the repository too."""
    text = source[0].replace("](../notebooks/", "](notebooks/").replace("](../docs/", "](../")
    if page == "api":

        def linked(code):
            return f"[{code[0]}](names/{_page(code[1])}.rst)" if code[1] in _PUBLIC else code[0]

        text = re.sub(r"`(\w*)[^`]*`", linked, text)
    if "/" not in page and _EXAMPLE.search(text):
        text = _NOTEBOOK + _EXAMPLE.sub("```{code-cell} ipython3", text)
    source[0] = text


def _as_mathml(display):
    """Browsers set MathML themselves, with no script and no network."""

    def visit(translator, node):
        math = convert(node.astext(), display=display)
        translator.body.append(f'<div class="formula">{math}</div>' if display == "block" else math)
        raise nodes.SkipNode

    return visit, None


def setup(app):
    shutil.copytree(_HERE.parent / "notebooks", _HERE / "notebooks", dirs_exist_ok=True)
    _write_reference()
    app.connect("source-read", _for_the_site)
    app.add_html_math_renderer("mathml", _as_mathml("inline"), _as_mathml("block"))
