"""The reference is built from the docstrings, so no public name may lack one."""

import inspect
from functools import cached_property
from types import FunctionType

import pytest

import tnkalman as tk
from tnkalman import distributed, estimators

MODULES = tk, tk.datasets, tk.functional, tk.plotting, distributed, estimators
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
}


def find_members(cls):
    """The public methods and properties that this package gives a class, inherited ones too."""
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        member = vars(owner)[name]
        is_ours = owner.__module__.startswith("tnkalman.") and not name.startswith("_")
        if is_ours and isinstance(member, FunctionType | property | cached_property):
            yield name, member


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_class_and_function_has_an_example(name):
    assert ">>> " in (PUBLIC[name].__doc__ or "")


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_each_public_method_and_property_has_a_docstring(name):
    assert [member for member, value in find_members(PUBLIC[name]) if not value.__doc__] == []
