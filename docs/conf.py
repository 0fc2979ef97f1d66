"""The site, which ``./run docs`` builds from the root of the checkout.

The pages are plain Markdown, so that they read well as files. What only Sphinx understands is added as it reads them.
"""

import os
import re
from pathlib import Path

from sphinx.application import Sphinx

import goed_fd

ROOT = Path(__file__).parents[1]
RESULTS = ("Design", "Forecast", "Posterior", "QuadraticCheck", "Rehearsal")

project, release = "goed_fd", goed_fd.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*/*.md", "docs/tutorials/*.py"]

html_theme = "furo"
html_title = f"goed_fd {release}"
html_show_copyright = html_copy_source = False

myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "BaseException, tuple"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_timeout = 900
nb_execution_in_temp = nb_execution_raise_on_error = nb_execution_show_tb = nb_merge_streams = True
os.environ |= {"GOED_PROGRESS": "0", "MPLBACKEND": "module://matplotlib_inline.backend_inline"}


def with_contents(index: str, pages: set[str]) -> str:
    """The sidebar: the pages that each section of the index links to, and then any that it leaves out."""
    sections = {}
    for caption, body in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", index, re.MULTILINE):
        linked = (os.path.normpath(f"docs/{link}") for link in re.findall(r"\]\(([^)#]+)\.(?:md|py)\)", body))
        sections[caption] = [page for page in linked if page in pages]
    sections["More"] = sorted(pages - {root_doc}.union(*sections.values()))
    for caption, listed in sections.items():
        if listed:
            entries = "".join(f"/{page}\n" for page in listed)
            index += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"
    return index


def with_docstrings(reference: str) -> str:
    """Below each table, the docstrings of the names in its first column, to which those then link."""
    row = re.compile(r"^\| `([\w.]+)` \|", re.MULTILINE)

    def documented(table: re.Match) -> str:
        directives = ""
        for name in row.findall(table[0]):
            kind = "autoclass" if name[0].isupper() else "autofunction"
            directives += f".. {kind}:: goed_fd.{name}\n"
        return row.sub(r"| {py:obj}`\1 <goed_fd.\1>` |", table[0]) + f"\n```{{eval-rst}}\n{directives}```\n"

    return re.sub(r"(?:^\|.*\n)+", documented, reference, flags=re.MULTILINE)


def with_downloads(text: str, page: str) -> str:
    """Links to scripts that are not pages become downloads, and those to folders plain text."""

    def rewritten(link: re.Match) -> str:
        target = ((ROOT / page).parent / link[2]).resolve()
        if target.is_dir():
            return link[1]
        is_script = target.suffix == ".py" and target.parent != ROOT / "docs/tutorials"
        return f"[{link[1]}](path:{link[2]})" if is_script else link[0]

    return re.sub(r"\[([^\]\n]+)\]\(([\w./-]+)\)", rewritten, text)


def prepare(app: Sphinx, page: str, source: list[str]) -> None:
    text = with_downloads(source[0], page)
    if page == root_doc:
        text = with_contents(text, set(app.env.found_docs))
    elif page == "docs/reference/interface":
        text = with_docstrings(text)
    elif page.startswith("docs/tutorials/"):
        name = Path(page).name
        text += (
            f"\n# %% [markdown]\n# Download this page as {{nb-download}}`a notebook <{name}.ipynb>` or as "
            f"{{download}}`a script <{name}.py>`.\n"
        )
    source[0] = text


def hide_private_arguments(
    app: Sphinx, what: str, name: str, target: object, options: object, signature: str | None, returns: str | None
) -> tuple[str, None] | None:
    """Classes that only the package makes, such as Design, are shown without their constructor."""
    return ("", None) if what == "class" and name.rpartition(".")[2] in RESULTS else None


def write_front_door(app: Sphinx, error: Exception | None) -> None:
    Path(app.outdir, "index.html").write_text(
        f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n', encoding="utf-8"
    )


def setup(app: Sphinx) -> None:
    app.connect("source-read", prepare)
    app.connect("autodoc-process-signature", hide_private_arguments)
    app.connect("build-finished", write_front_door)
