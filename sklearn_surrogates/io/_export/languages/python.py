"""Python with NumPy alone. Whatever depends on the point has a first axis of points."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.io._export.expressions import Expression, Routine
from sklearn_surrogates.io._export.languages.printer import (
    ATOM,
    PRODUCT,
    WIDTH,
    Names,
    Printer,
    Stages,
    Text,
    rows_of_numbers,
    wrapped,
)
from sklearn_surrogates.io._export.program import INVALID, OUTSIDE, Program
from sklearn_surrogates.models._shared import access

# The numbers in the largest array of a batch of points: 16 MB.
_BATCH_NUMBERS = 2**21
_HELPERS = {
    "smallest": '''\
def _smallest(values, count):
    """The positions of the least values in each row. Of equal ones, the first."""
    return np.argsort(values, kind="stable")[:, :count]
''',
    "solve_lower": '''\
def _solve_lower(L, b):
    """Solves L x = b for each row of b. L has the rows of a lower triangle, end to end."""
    x, start = b.T.copy(), 0
    for i in range(len(x)):
        x[i] = (x[i] - L[start : start + i] @ x[:i]) / L[start + i]
        start += i + 1
    return x.T
''',
}
_USAGE = """\
predict(X, return_std=False) gives the mean, or the mean and the standard deviation of its error.
is_outside(X) tells which rows lie outside the range of the data. They need NumPy alone.

X has a row for each point, with the inputs below in their own units. Inputs with names may also
come as a table, a dict or a list of dicts. Give a category by its label, or by its index if no
label is a number or spells the index of another."""
_ENTRY = '''\
def predict(X, return_std=False):
    """The mean, of shape {shape} for k points; with return_std, its std too."""
    found = _in_batches(_prepared(X)[0], return_std)
    return tuple(found{flat}) if return_std else found{first}


def is_outside(X):
    """For each point, whether it lies outside the range of the data."""
    return _prepared(X)[1] == {outside}


def _in_batches(features, with_std, size={batch}):
    found = np.empty((2 if with_std else 1, len(features), {n_outputs}))
    with np.errstate(all="ignore"):  # both sides of a np.where are computed
        for start in range(0, len(features), size):
            moments = {evaluate}(features[start : start + size], with_std)
            found[:, start : start + size] = moments[: len(found)]
    return found


def _prepared(X):
    x = _numbers(columns := _columns(X))
    with np.errstate(all="ignore"):
        features, status = {prepare}(x, True)
    for row in np.flatnonzero(status == {invalid})[:1]:
        given = [_plain(column[row]) for column in columns]
        for j, number in enumerate(x[row]):
            labels = CATEGORIES.get(j)
            is_valid = number in range(len(labels)) if labels else np.isfinite(number)
            if not is_valid and j not in _OPTIONAL:
                raise _bad_value(row, j, given[j])
        raise ValueError(
            f"Row {{row}} of X is {{given}}. It has a value that is missing, not finite, "
            "none of its categories, or without a transform. help() lists the inputs."
        )
    return features, status


def _bad_value(row, j, value):
    name = repr(INPUTS[j]) if INPUTS else f"x[{{j}}]"
    wanted = f"one of {{CATEGORIES[j]}}" if j in CATEGORIES else "a finite number"
    return ValueError(f"Row {{row}} of X has {{value!r}} for {{name}}. Give {{wanted}}.")


def _plain(value):
    if type(value).__name__ == "NAType":  # of pandas, which cannot be compared
        return None
    return value.item() if isinstance(value, (np.number, np.str_)) else value


def _names_in(item):
    """Those of a dict, a Series, a named tuple, a table or a structured array."""
    if hasattr(item, "keys"):
        return list(item.keys())
    for attribute in ("_fields", "column_names", "columns"):  # Arrow's columns are its values
        if hasattr(item, attribute):
            return list(getattr(item, attribute))
    return list(getattr(getattr(item, "dtype", None), "names", None) or ())


def _as_dict(item):
    return item._asdict() if hasattr(item, "_asdict") else {{k: item[k] for k in _names_in(item)}}


def _unmasked(values):
    return values.astype(object).filled(np.nan) if np.ma.isMaskedArray(values) else values


def _columns(X):
    is_points = isinstance(X, (list, tuple)) and len(X) > 0 and all(map(_names_in, X))
    found = _names_in(X[0] if is_points else X)
    if INPUTS is None or not any(isinstance(name, str) for name in found):
        table = _unmasked(X)
        table = np.asarray(table, dtype=None if isinstance(table, np.ndarray) else object)
        if table.ndim != 2 or table.shape[1] != {n_inputs}:
            raise ValueError(f"X must have the shape (k, {n_inputs}); got {{table.shape}}.")
        return list(table.T)
    needed = [name for j, name in enumerate(INPUTS) if j not in _OPTIONAL]
    if lacking := [name for name in needed if name not in found]:
        raise ValueError(f"X lacks {{lacking}}. The inputs are {{INPUTS}}.")
    if is_points:
        points = list(map(_as_dict, X))
        return [[point.get(name) for point in points] for name in INPUTS]
    given = {{
        name: np.array(_unmasked(values), dtype=object, ndmin=1)
        for name, values in _as_dict(X).items()
        if name in INPUTS
    }}
    shapes = {{name: values.shape for name, values in given.items()}}
    if len(long := set(shapes.values()) - {{(1,)}}) > 1 or any(len(shape) > 1 for shape in long):
        raise ValueError(f"X must have single values or equal columns; got the shapes {{shapes}}.")
    return np.broadcast_arrays(*(given.get(name, None) for name in INPUTS))


def _index(value, labels):
    for k, label in enumerate(labels):
        if label == value or (label != label and value != value):  # NaN differs from itself
            return k
    if value is None or value != value:
        return np.nan
    # Among the labels "2" and "1", the number 1 could mean either.
    indices = {{str(kind(k)): k for k in range(len(labels)) for kind in (int, float)}}
    is_unclear = any(indices.get(label, k) != k for k, label in enumerate(labels))
    if is_unclear and (type(value) in (int, float) or isinstance(value, np.number)):
        return np.nan
    if str(value) in labels:  # one that is no text or number is listed as its text
        return labels.index(str(value))
    numbers = (int, float, np.number)
    is_index = isinstance(value, numbers) and not any(isinstance(one, numbers) for one in labels)
    return value if is_index else np.nan


def _numbers(columns):
    x = np.zeros((len(columns[0]), len(columns)))
    for j, column in enumerate(columns):
        if j in CATEGORIES:
            values = list(column)
            indices = {{value: _index(_plain(value), CATEGORIES[j]) for value in set(values)}}
            x[:, j] = [indices[value] for value in values]
        elif j not in _UNUSED:
            try:
                x[:, j] = np.asarray(column, dtype=float)
            except (TypeError, ValueError):
                for row, value in enumerate(map(_plain, column)):
                    try:
                        x[row, j] = np.nan if value is None else float(value)
                    except (TypeError, ValueError):
                        raise _bad_value(row, j, value) from None
    return x


def _table(text, shape, kind=float):
    return np.array([kind(word) for word in text.split()]).reshape(shape)
'''


class _Body:
    """The statements of one function."""

    def __init__(self, printer: "PythonPrinter", routine: Routine) -> None:
        self.printer, self.routine, self.lines = printer, routine, list[str]()
        self.names = Names(routine.argument.name, *routine.labels, "np")
        self.variables: dict[Expression, str] = {routine.argument: routine.argument.name}
        self.calls: dict[Expression, list[str]] = {}

    def assign(self, name: str, code: str) -> None:
        if len(line := f"    {name} = {code}") <= WIDTH:
            self.lines.append(line)
        else:
            self.lines += [f"    {name} = (", *wrapped(code, 8, 0), "    )"]

    def for_each_point(self, node: Expression) -> str:
        code = self.text(node).code
        if node.varies:
            return code
        shape = ", ".join([f"len({self.routine.argument.name})", *map(str, node.shape)])
        return f"np.full({f'({shape})' if node.shape else shape}, {code})"

    def lifted(self, node: Expression, rank: int) -> Text:
        """With new axes after that of the points, so that it broadcasts to this rank."""
        text, lacking = self.text(node), rank - len(node.shape)
        return (
            Text(f"{text.within(ATOM)}[:{', None' * lacking}]") if node.varies and lacking else text
        )

    def text(self, node: Expression) -> Text:
        op, args, printer = node.op, node.args, self.printer
        if node in self.variables:
            return Text(self.variables[node])
        if op == "number":
            return printer.number(node.value)
        if op == "table":
            return Text(printer.table(node))
        if op == "join":
            code = f"np.column_stack([{', '.join(map(self.for_each_point, args))}])"
            if node.value:
                order = np.argsort(np.concatenate([places.value for places in node.value]))
                code += f"[:, {printer.table(Expression('table', name='order', value=order))}]"
            return Text(code if node.varies else f"{code}[0]")
        if op == "solve_lower":
            printer.helpers.add(op)
            return Text(f"_solve_lower({self.text(args[0]).code}, {self.text(args[1]).code})")
        if op in ("dot", "solve", "item", "take", "axis", "sum", "prod", "smallest"):
            return self._along_axes(node, *(self.text(arg).within(ATOM) for arg in args))
        return printer.elementwise(op, [self.lifted(arg, len(node.shape)) for arg in args])

    def _along_axes(self, node: Expression, a: str, b: str = "") -> Text:
        op, first = node.op, node.args[0]
        if op == "dot":
            if first.varies and node.args[1].varies:
                return Text(f"({a} * {b}).sum(axis=-1)")
            return Text(
                f"{a} @ {b}" if first.varies else f"{b} @ {a}{'.T' * len(node.shape)}", PRODUCT
            )
        if op in ("item", "take"):
            return Text(f"{a}[{':, ' * first.varies}{b or node.value}]")
        if op == "axis":
            return Text(f"{a}[..., None{', :' * (-1 - node.value)}]")
        if op == "solve":
            return Text(f"np.linalg.solve({a}, {b}[..., None])[..., 0]")
        if op == "smallest":
            self.printer.helpers.add(op)
            return Text(f"_smallest({a}, {node.size})")
        return Text(f"{a}.{op}(axis=-1)")

    def write(self) -> None:
        stages, (first, second) = Stages.of(self.routine), self.routine.labels
        needs = stages.second_results()
        for label, result, nodes in zip([first, second], self.routine.results, stages):
            if label == second:
                self.lines += [f"    if not with_{second}:", f"        return {first}, None"]
            for node in nodes:
                if node.op == "call":
                    routine = node.value
                    self.calls[node] = [
                        self.names.new(f"{routine.name}_{k}") for k in routine.labels
                    ]
                    wanted = {True: "True", False: f"with_{second}", None: "False"}[needs.get(node)]
                    function, point = self.printer.function(routine), self.text(node.args[0]).code
                    self.assign(", ".join(self.calls[node]), f"{function}({point}, {wanted})")
                elif node.op == "result":
                    self.variables[node] = self.calls[node.args[0]][node.value]
                elif node.op in ("named", "stored"):
                    name = label if node is result and node.varies else self.names.new(node.name)
                    self.assign(name, self.text(node.args[0]).code)
                    self.variables[node] = name
                self.printer.largest = max(self.printer.largest, node.size * node.varies)
            if self.variables.get(result) != label:
                self.assign(label, self.for_each_point(result))
        self.lines.append(f"    return {first}, {second}")


class PythonPrinter(Printer):
    logic, infinity, nan = {"and": "&", "or": "|", "not": "~"}, "np.inf", "np.nan"
    # The most numbers for each point in one array.
    largest = 1

    def function(self, routine: Routine) -> str:
        return "_" + super().function(routine)

    def call(self, op: str, args: list[Text]) -> Text:
        return Text(f"np.{op}({', '.join(arg.code for arg in args)})")

    def definition(self, routine: Routine) -> str:
        (body := _Body(self, routine)).write()
        head = f"def _@name({routine.argument.name}, with_{routine.labels[1]}):"
        return "\n".join([head, *wrapped(f'"""{routine.purpose}"""', 4), *body.lines, ""])


def _literal(label: Any) -> str:
    """Code for a label. One of a class that the module cannot know is its text."""
    if type(label) is tuple:
        return f"({''.join(f'{_literal(one)}, ' for one in label)})"
    if type(label) is float and not math.isfinite(label):
        return f"float('{label}')"
    return repr(label if type(label) in (str, int, float, bool, type(None)) else str(label))


def _code(program: Program) -> tuple[str, dict[str, Array]]:
    """All but the header, and the tables that it needs."""
    printer, inputs = PythonPrinter(), program.inputs
    prepare, evaluate = map(printer.function, [program.prepare, program.evaluate])
    is_flat, unused = (
        access.fitted_parts(program.model).is_flat,
        [j for j, one in enumerate(inputs) if one.rows is None],
    )
    optional = sorted([*unused, *(program.space.needs if program.space else ())])
    categories = [
        f"    {j}: [{', '.join(map(_literal, one.labels))}],\n"
        for j, one in enumerate(inputs)
        if one.labels
    ]
    constants = (
        "import numpy as np\n\n"
        f"INPUTS = {program.names!r}\n"
        "# The labels of each categorical input, in the order of their indices.\n"
        f"CATEGORIES = {{{chr(10) * bool(categories)}{''.join(categories)}}}\n"
        "# The inputs that are not read, and those that may be left out.\n"
        f"_UNUSED, _OPTIONAL = {unused}, {optional}\n"
    )
    entry = _ENTRY.format(
        shape="(k,)" if is_flat else f"(k, {program.n_outputs})",
        flat="[:, :, 0]" * is_flat,
        first="[0, :, 0]" if is_flat else "[0]",
        batch=max(_BATCH_NUMBERS // printer.largest, 1),
        n_inputs=len(inputs),
        n_outputs=program.n_outputs,
        outside=OUTSIDE,
        invalid=INVALID,
        prepare=prepare,
        evaluate=evaluate,
    )
    helpers = [text for op, text in _HELPERS.items() if op in printer.helpers]
    return "\n\n".join([constants, entry, *reversed(printer.functions), *helpers]), printer.tables


def loaded(program: Program) -> tuple[dict[str, Any], int]:
    """The names of the module as importing it would give them, and the numbers in its tables."""
    code, tables = _code(program)
    exec(compile(code, "<export>", "exec"), names := dict[str, Any](tables))
    return names, sum(table.size for table in tables.values())


def source(program: Program, header: list[str], stem: str) -> Iterator[str]:
    text = "\n".join([_USAGE, "", *header]).replace("\\", "\\\\").replace('"', '\\"')
    code, tables = _code(program)
    yield f'"""\n{text}\n"""\n\n{code}\n\n'
    for name, array in tables.items():
        rows = rows_of_numbers(list(map(repr, array.ravel().tolist())), " ")
        numbers = f'"{rows[0]}"' if len(rows) == 1 else "\n".join(['"""', *rows, '"""'])
        yield f"{name} = _table({numbers}, {array.shape}{', int' * (array.dtype.kind == 'i')})\n"
