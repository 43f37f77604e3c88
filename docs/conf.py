"""The manual as a site: sphinx-build -W --keep-going -q docs build/site

The Markdown pages are written to be read in a plain checkout too. The hook below brings in the
README, the gallery and the examples, which live outside this folder, and points links at them.
"""

import posixpath
import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))  # the reference describes this checkout, not an older install

project = "tnkalman"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "groupwise"
autodoc_mock_imports = ["dask", "distributed"]
autodoc_typehints = "none"  # the docstrings give types and shapes in words
napoleon_custom_sections = [("Attributes", "params_style")]  # a plain list, with no targets
napoleon_use_rtype = False
default_role = "code"

html_theme = "furo"
html_title = "tnkalman"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]

PAGE_OF = {
    "README.md": "docs/index.md",
    "diagrams/README.md": "docs/gallery.md",
    "examples": "docs/examples.md",
}


def relink(text: str, written_in: str, shown_in: str) -> str:
    """Rewrite the relative links of a file in one folder for a page of the site in another."""

    def rewrite(link: re.Match) -> str:
        target, anchor = posixpath.normpath(f"{written_in}/{link[1]}"), link[2]
        if target.startswith("examples/"):
            target, anchor = "examples", "#" + Path(target).name.replace(".", "")
        return f"]({posixpath.relpath(PAGE_OF.get(target, target), shown_in)}{anchor})"

    return re.sub(r"\]\(([\w./-]+)(#[\w-]+|)\)", rewrite, text)


def read(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


def make_contents(index: str) -> str:
    """The sidebar's trees, from the headings and the lists of links in index.md."""
    trees = []
    for section in index.split("\n## ")[1:]:
        caption = section.splitlines()[0]
        pages = "\n".join(re.findall(r"^- \[.*?\]\((.*?)\)", section, re.M))
        trees.append(f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{pages}\n```\n")
    return "".join(trees)


def list_examples() -> str:
    return "".join(
        f"\n## {script.name}\n\n```{{literalinclude}} ../examples/{script.name}\n```\n"
        for script in sorted(ROOT.glob("examples/*.py"))
    )


def link_names(text: str) -> str:
    """Make each name in the first column of a table a link to its entry in the reference."""
    for page in ROOT.glob("docs/reference/*.rst"):
        for part in page.read_text(encoding="utf-8").split(".. currentmodule:: ")[1:]:
            for name in re.findall(r"^\.\. auto\w+:: (\w+)", part, re.M):
                role = f"{{py:obj}}`~{part.split()[0]}.{name}`"
                text = text.replace(f"\n| `{name}` |", f"\n| {role} |")
    return text


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    folder = posixpath.dirname(f"docs/{name}")
    text = relink(source[0], folder, folder)
    if name == "index":
        app.env.note_dependency(ROOT / "README.md")
        text = relink(read("README.md"), ".", folder) + make_contents(text)
    elif name == "gallery":
        app.env.note_dependency(ROOT / "diagrams/README.md")
        text = relink(read("diagrams/README.md"), "diagrams", folder)
    elif name == "examples":
        text += list_examples()
    elif name == "api":
        text = link_names(text)
    source[0] = text


def skip_routing(app: Sphinx, what: str, name: str, *details: object) -> bool | None:
    """scikit-learn adds methods such as set_fit_request, whose docstrings link into its manual."""
    return True if name.endswith("_request") else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", skip_routing)
    app.connect("source-read", adapt_page)
