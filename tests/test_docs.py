"""The manual's snippets run, its links lead somewhere, and its reference is complete."""

import re
from pathlib import Path

import pytest

import tnkalman as tk

ROOT = Path(__file__).parent.parent
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", ROOT / "diagrams/README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in PAGES[page]])
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for snippet in re.findall(r"```python\n(.*?)```", PAGES[page], re.S):
        exec(compile(snippet, page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([\w-]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor


def test_the_reference_lists_every_public_name_and_member():
    from tnkalman import estimators

    listed = set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", PAGES["docs/api.md"]))))
    for module in (tk, tk.functional, tk.plotting, tk.datasets, estimators):
        assert set(module.__all__) <= listed
    for cls in (tk.TNSRKF, tk.TNKF, tk.KalmanFilter, tk.ExactFilter, tk.Network, tk.TensorTrain):
        assert {name for name in dir(cls) if not name.startswith("_")} <= listed
    for cls in (estimators.TensorGPRegressor, estimators.NARX):
        assert {name for name in vars(cls) if name[0] != "_" and "request" not in name} <= listed
