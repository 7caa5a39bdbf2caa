"""The direction of imports, and the public API."""

import ast
import inspect
import pkgutil
import re
from collections import defaultdict
from pathlib import Path

import pytest

import sklearn_surrogates

PACKAGE = Path(sklearn_surrogates.__file__).parent
PINNED = Path(__file__).parent / "data" / "public_api.txt"
# A part may import from itself and from the layers before its own.
LAYERS = [
    {"_utils"},
    {"_gp", "_probability", "_space"},
    {"models", "problems", "sampling"},
    {"inspection"},
    {"optimize"},
    {"plot", "io", "model_selection", "_legacy"},
    {"_report"},
    {"__init__", "__main__"},
]
OPTIMIZE_LAYERS = [
    {"_study"},
    {"_surrogates", "_execution", "_trust_region"},
    {"_step", "_result"},
    {"_acquisition", "_optimizer"},
    {"_strategies", "_calibration"},
    {"_minimize", "_reading"},
    {"__init__"},
]
GP_LAYERS = [
    {"linalg", "observations"},
    {"gls", "robust"},
    {"prior"},
    {"spec"},
    {"posterior"},
    {"likelihood"},
    {"search"},
    {"structure"},
    {"fit"},
    {"variants"},
    {"__init__"},
]
SHARED_LAYERS = [
    {"scaling", "categories", "members", "__init__"},
    {"data", "new_levels"},
    {"base"},
    {"holdout", "kriging", "low_fidelity"},
    {"field_scores", "field_gaps"},
    {"access"},
]
# Underscored by the standard library: those of a named tuple, and an executor's only sign of size.
FOREIGN_MEMBERS = {"_fields", "_replace", "_max_workers"}
BY_STRING = ("getattr", "hasattr", "setattr")
PUBLIC_MODULES = ["inspection", "io", "model_selection", "optimize", "plot", "problems", "sampling"]


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    for node in nodes(path):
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


def test_no_private_module_lies_loose_at_the_top():
    assert not [path.name for path in PACKAGE.glob("_[!_]*.py")]


def test_imports_within_optimize_run_one_way():
    for path in (PACKAGE / "optimize").rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[1].removesuffix(".py")
        (layer,) = [i for i, parts in enumerate(OPTIMIZE_LAYERS) if part in parts]
        for top, package, other, *rest in (name for name in imports(path) if len(name) > 2):
            if (top, package) == ("sklearn_surrogates", "optimize") and other != part:
                assert other in set().union(*OPTIMIZE_LAYERS[:layer]), path
                assert len(rest) == 1, f"{path} must import from the __init__ of {other}"


@pytest.mark.parametrize(
    ("folder", "layers"), [("_gp", GP_LAYERS), ("models/_shared", SHARED_LAYERS)]
)
def test_imports_within_the_models_run_one_way(folder, layers):
    prefix = ["sklearn_surrogates", *folder.split("/")]
    for path in (PACKAGE / folder).rglob("*.py"):
        part = path.relative_to(PACKAGE / folder).parts[0].removesuffix(".py")
        (layer,) = [i for i, parts in enumerate(layers) if part in parts]
        for name in (name for name in imports(path) if name[:2] == prefix[:2]):
            assert name[: len(prefix)] == prefix, f"{path} must not import an estimator"
            assert name[len(prefix)] in {part}.union(*layers[:layer]), path


def test_each_file_in_models_is_one_estimator():
    files = [path.stem for path in (PACKAGE / "models").glob("*.py") if path.stem != "__init__"]
    public = [getattr(sklearn_surrogates, name) for name in sklearn_surrogates.__all__]
    homes = [
        stem
        for item in filter(inspect.isclass, public)
        for stem in files
        if re.search(
            f"class {item.__name__}\\b", (PACKAGE / "models" / f"{stem}.py").read_text("utf-8")
        )
    ]
    assert sorted(files) == sorted(homes)


def test_a_folder_can_be_read_at_a_glance():
    for top in ["_gp", "models/_shared", "optimize", "plot", "io", "_report"]:
        for folder in {path.parent for path in (PACKAGE / top).rglob("*.py")}:
            assert len([*folder.glob("*.py"), *folder.glob("*/__init__.py")]) <= 13, folder


def is_own(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def members_defined(path):
    for node in nodes(path):
        is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_set and is_own(node.value):
            yield node.attr
        for line in node.body if isinstance(node, ast.ClassDef) else []:
            if isinstance(line, ast.FunctionDef):
                yield line.name
            elif isinstance(line, ast.Assign | ast.AnnAssign):
                yield from map(ast.unparse, getattr(line, "targets", None) or [line.target])


def members_of_others(path):
    """The names that `path` reads or sets on any object but its own, by a dot or by a string."""
    for node in nodes(path):
        if isinstance(node, ast.Attribute) and not is_own(node.value):
            yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in BY_STRING:
            owner, name = node.args[:2]
            if isinstance(name, ast.Constant) and not is_own(owner):
                yield name.value


def test_no_package_touches_the_underscored_members_of_another():
    packages = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).parts
        packages[parts[: 2 if parts[0] == "optimize" else 1]].append(path)
    for paths in packages.values():
        allowed = FOREIGN_MEMBERS.union(*map(members_defined, paths))
        for path in paths:
            private = {name for name in members_of_others(path) if re.match("_[^_]", name)}
            assert private <= allowed, path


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
            is_class = inspect.isclass(item) and not issubclass(item, Exception | dict)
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


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
