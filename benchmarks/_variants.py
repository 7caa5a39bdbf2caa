"""Copies of the package: of a commit or of the work tree, and with rules changed in the source.

Changing the source rather than the imported module also reaches default arguments, constants that
derive from the changed one, and modules that import it by name.
"""

import ast
import shutil
import subprocess
from pathlib import Path

PROJECT, PACKAGE = Path(__file__).resolve().parents[1], "sklearn_surrogates"


def copy_package(revision, folder):
    """Of the work tree, if `revision` is None."""
    if revision is None:
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(PROJECT / PACKAGE, folder / PACKAGE, ignore=skipped)
    else:
        folder.mkdir()
        archive = subprocess.check_output(["git", "archive", revision, PACKAGE], cwd=PROJECT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def _bound_names(statement):
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
        return [name.id for name in names if isinstance(name.ctx, ast.Store)]
    return []


def _find(folder, dotted):
    """The file, its tree, the block of statements that defines the name, and the place in it."""
    path, parts = folder / PACKAGE, dotted.removeprefix(f"{PACKAGE}.").split(".")
    while len(parts) > 1 and (path / parts[0]).is_dir():
        path /= parts.pop(0)
    is_module = len(parts) > 1 and (path / f"{parts[0]}.py").exists()
    path /= f"{parts.pop(0)}.py" if is_module else "__init__.py"
    scope = tree = ast.parse(path.read_text())
    for name in parts:
        body = getattr(scope, "body", [])
        found = [i for i, statement in enumerate(body) if name in _bound_names(statement)]
        if not found:
            raise ValueError(f"{path.relative_to(folder)} does not define {name}, of {dotted}.")
        scope = body[found[-1]]
    return path, tree, body, found[-1]


def set_value(folder, change):
    """`change` is "module.NAME=expression", or "module.Class.NAME=expression"."""
    dotted, _, value = change.partition("=")
    path, tree, body, i = _find(folder, dotted)
    body[i + 1 : i + 1] = ast.parse(f"{dotted.split('.')[-1]} = {value}").body
    path.write_text(ast.unparse(tree))


def switch_off(folder, change):
    """`change` is "module.function=expression": what it returns at once, by default None."""
    dotted, _, value = change.partition("=")
    path, tree, body, i = _find(folder, dotted)
    if not isinstance(body[i], ast.FunctionDef):
        raise ValueError(f"{dotted} is no function. Give it a value with --set.")
    body[i].body = ast.parse(f"return {value}").body
    path.write_text(ast.unparse(tree))
