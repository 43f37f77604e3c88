"""What importing costs, and which layer may import which."""

import ast
import inspect
import pkgutil
import subprocess
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path

import pytest

import tnkalman as tk
from tnkalman.loading import TYPES
from tnkalman.storage import Persistent

LAYERS = [
    "loading",
    "migrations",
    "distributed",
    "estimators",
    "plants",
    "regression",
    "functional",
    "filters",
    "questions",
    "likelihood",
    "bases",
]
LAYERS += ["trains", "graphs", "backends"]
EXTRAS = "jax", "matplotlib", "sklearn", "river", "dask"


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


def test_the_filter_imports_no_extra():
    result = python(
        "import sys, tnkalman as tk\n"
        "tk.TNSRKF(tk.VolterraBasis(1, 2), 1.0).update(1, 1)\n"
        f"print([name for name in {EXTRAS} if name in sys.modules])"
    )
    assert result.stdout.strip() == "[]", result.stderr


@pytest.mark.parametrize(
    ("extra", "code"),
    [
        ("jax", "tk.TNSRKF(tk.VolterraBasis(1, 2), 1.0, backend='jax')"),
        ("plot", "tk.network_from_shapes('predictive_mean', [2], 1, 1).draw()"),
        ("dask", "import tnkalman.distributed"),
        ("sklearn", "import tnkalman.estimators"),
    ],
)
@pytest.mark.slow
def test_a_missing_extra_is_named(extra, code):
    hide = f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))"
    assert f"tnkalman[{extra}]" in python(f"{hide}; import tnkalman as tk; {code}").stderr


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_imports_point_down_the_layers():
    root = Path(tk.__file__).parent

    def layer_of(module):
        return module.partition(".")[0]

    def level(name):
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)

    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        layer = layer_of(".".join(path.relative_to(root).with_suffix("").parts))
        for module in imports_of(path):
            package, _, inside = module.partition(".")
            assert package != "tensornetwork" or layer == "graphs", path
            assert package != "sklearn" or layer == "estimators", path
            if package == "tnkalman":
                assert level(layer_of(inside)) >= level(layer), (path, module)


def test_the_benchmarks_import_only_names_that_exist():
    """They need the peers and an hour, so no test runs them."""
    scripts = (Path(__file__).parent.parent / "benchmarks").glob("*.py")
    ours = {name for path in scripts for name in imports_of(path) if name.startswith("tnkalman.")}
    assert ours
    for name in ours:
        pkgutil.resolve_name(name)


def test_a_filter_imports_no_other_and_what_they_share_imports_none():
    root = Path(tk.__file__).parent / "filters"
    for path in root.rglob("*.py"):
        others = {"square_root", "information", "reference"} - {path.relative_to(root).parts[0]}
        for module in imports_of(path):
            assert not module.startswith(tuple(f"tnkalman.filters.{o}" for o in others)), path


def test_no_import_by_name_hides_from_the_test_of_the_layers():
    root = Path(tk.__file__).parent
    users = {
        path.relative_to(root).parts[0]
        for path in root.rglob("*.py")
        if any(module.startswith("importlib") for module in imports_of(path))
    }
    assert users <= {"loading.py", "migrations", "extras.py"}


def test_the_model_and_its_fronts_call_no_private_method_of_another_file():
    for package in ("regression", "plants", "estimators"):
        for path in (Path(tk.__file__).parent / package).rglob("*.py"):
            tree = ast.parse(path.read_text(encoding="utf-8"))
            defined = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
            defined |= {
                n.attr
                for n in ast.walk(tree)
                if isinstance(getattr(n, "ctx", 0), ast.Store) and hasattr(n, "attr")
            }
            for node in ast.walk(tree):
                called = getattr(getattr(node, "func", None), "attr", "")
                if called.startswith("_") and not called.startswith("__"):
                    assert called in defined | {"_replace", "_asdict", "_make"}, (path, called)


def test_the_fit_on_dask_reads_no_private_member_of_a_filter():
    kf = tk.TNIF()
    private = {name for name in dir(kf) if name.startswith("_") and not name.startswith("__")}
    for path in (Path(tk.__file__).parent / "distributed").glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        assert not private & {getattr(node, "attr", None) for node in nodes}, path


def test_no_class_name_occurs_twice():
    names = Counter(
        node.name
        for path in Path(tk.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_load_knows_every_class_that_can_be_saved():
    ours = [import_module(found.name) for found in pkgutil.walk_packages(tk.__path__, "tnkalman.")]
    savable = {
        cls.__name__: cls.__module__
        for module in ours
        for _, cls in inspect.getmembers(module, inspect.isclass)
        if hasattr(cls, "_record") and cls is not Persistent and not inspect.isabstract(cls)
    }
    assert savable == TYPES
