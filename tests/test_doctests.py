"""The examples in the package's docstrings.

pytest's own --doctest-modules imports them from the checkout, which clashes with an installed copy.
"""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

import tnkalman as tk

ROOT = Path(tk.__file__).parent
MODULES = [
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(import_module(name), optionflags=doctest.ELLIPSIS)
    assert attempted and not failed
