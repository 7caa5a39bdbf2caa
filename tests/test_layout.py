"""The direction of imports, and the public API."""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import sklearn_surrogates

PACKAGE = Path(sklearn_surrogates.__file__).parent
PINNED = Path(__file__).parent / "data" / "public_api.txt"
# A part may import from itself and from the layers before its own.
LAYERS = [
    {"_compat", "_typing"},
    {"_gp", "_limits", "_tables", "_threads"},
    {"_checks", "_maximin"},
    {"models", "model_selection", "problems"},
    {"optimize"},
    {"sampling", "_probe"},
    {"inspection"},
    {"plot"},
    {"__init__"},
]
OPTIMIZE_LAYERS = [
    {"_space"},
    {"_study"},
    {"_beliefs", "_execution"},
    {"_step", "_result"},
    {"_criteria", "_optimizer"},
    {"_strategies"},
    {"_minimize"},
    {"__init__"},
]
PUBLIC_MODULES = ["inspection", "model_selection", "optimize", "plot", "problems", "sampling"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", range(len(LAYERS)))
def test_imports_run_one_way(layer):
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert part in set().union(*LAYERS)
        for top, *rest in imports(path) if part in LAYERS[layer] else []:
            if top == "sklearn_surrogates":
                assert rest[0] in {part}.union(*LAYERS[:layer]), path
            else:
                assert not any(name.startswith("_") for name in rest), f"private import in {path}"
                assert not (part == "_gp" and top == "sklearn"), path


def test_imports_within_optimize_run_one_way():
    for path in (PACKAGE / "optimize").rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[1].removesuffix(".py")
        (layer,) = [i for i, parts in enumerate(OPTIMIZE_LAYERS) if part in parts]
        for top, package, other, *rest in (name for name in imports(path) if len(name) > 2):
            if (top, package) == ("sklearn_surrogates", "optimize") and other != part:
                assert other in set().union(*OPTIMIZE_LAYERS[:layer]), path
                assert len(rest) == 1, f"{path} must import from the __init__ of {other}"


def test_a_folder_can_be_read_at_a_glance():
    for folder in {path.parent for path in (PACKAGE / "optimize").rglob("*.py")}:
        assert len([*folder.glob("*.py"), *folder.glob("*/__init__.py")]) <= 13, folder


def parameters(function):
    listed = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature([p for p in listed if p.name != "self"]))


def public_api():
    for prefix in ["", *PUBLIC_MODULES]:
        module = getattr(sklearn_surrogates, prefix, sklearn_surrogates)
        for name in sorted(module.__all__):
            item, name = getattr(module, name), f"{prefix}.{name}".lstrip(".")
            is_class = inspect.isclass(item) and not issubclass(item, Exception)
            yield name + (parameters(item) if is_class or inspect.isfunction(item) else "")
            for key, member in inspect.getmembers(item) if is_class else []:
                function = getattr(member, "fget", member)
                ours = str(getattr(function, "__module__", "")).startswith("sklearn_surrogates")
                if ours and not key.startswith("_") and not key.endswith("_request"):
                    yield f"{name}.{key}" + (parameters(member) if callable(member) else "")


def test_the_public_signatures_are_the_pinned_ones():
    assert list(public_api()) == PINNED.read_text().splitlines()


def test_no_module_is_public_by_accident():
    found = pkgutil.walk_packages([str(PACKAGE)], "sklearn_surrogates.")
    public = {module.name.split(".", 1)[1] for module in found if "._" not in module.name}
    assert public == {*PUBLIC_MODULES, "models"}


def test_the_manual_lists_every_public_name():
    page = (PACKAGE.parent / "doc" / "api.rst").read_text(encoding="utf-8")
    words = set(re.findall(r"\w+", page + sklearn_surrogates.problems.__doc__))
    for name in ["", *PUBLIC_MODULES]:
        assert set(getattr(sklearn_surrogates, name, sklearn_surrogates).__all__) <= words
