"""The manual's snippets run, its links lead somewhere, and its reference is complete."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import tnkalman as tk

ROOT = Path(__file__).parent.parent
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", ROOT / "diagrams/README.md", *MANUAL]
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page == "README.md" else [pytest.mark.slow])
        for page in PAGES
        if "```python" in PAGES[page]
    ],
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for snippet in re.findall(r"```python\n(.*?)```", PAGES[page], re.S):
        exec(compile(snippet, page, "exec"), namespace)
    plt.close("all")
    if "tutorials" in page:
        shown = set(re.findall(r"images/([\w.]+)\)", PAGES[page]))
        assert shown == {picture.name for picture in tmp_path.glob("*.png")}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([\w-]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, anchor


def test_the_reference_lists_every_public_name_and_member():
    from tnkalman import estimators

    listed = set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", PAGES["docs/api.md"]))))
    for module in (tk, tk.functional, tk.plotting, tk.datasets, estimators):
        assert set(module.__all__) <= listed
    for cls in (tk.TNSRKF, tk.TNKF, tk.KalmanFilter, tk.ExactFilter, tk.Network, tk.TensorTrain):
        assert {name for name in dir(cls) if not name.startswith("_")} <= listed
    assert {name for name in dir(tk.TrainFunction) if not name.startswith("_")} <= listed
    for cls in (estimators.TensorGPRegressor, estimators.NARX):
        assert {name for name in vars(cls) if name[0] != "_" and "request" not in name} <= listed


def test_the_site_documents_every_public_name():
    from tnkalman import distributed, estimators

    pages = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/reference/*.rst"))
    documented = set(re.findall(r"^\.\. auto\w+:: (\w+)", pages, re.M))
    for module in (tk, tk.functional, tk.plotting, tk.datasets, distributed, estimators):
        assert set(module.__all__) - {"datasets", "functional", "plotting"} <= documented


@pytest.mark.parametrize("page", ["docs/architecture.md", "docs/contributing.md"])
def test_the_files_that_a_page_cites_exist(page):
    folders = [ROOT / name for name in ("tnkalman", "diagrams", "docs")]
    files = [path for folder in folders for path in folder.rglob("*.py")]
    cited = re.findall(r"`([\w/]+\.py)`", PAGES[page])
    assert cited
    assert [name for name in cited if not any(path.match(name) for path in files)] == []
