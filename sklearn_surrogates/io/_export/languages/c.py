"""C99: a loop for each stored array, all of them on the stack."""

import math
import re
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.io._export.expressions import Expression, Routine
from sklearn_surrogates.io._export.languages.printer import (
    LOOSE,
    SUM,
    Names,
    Printer,
    Stages,
    Text,
    rows_of_numbers,
    wrapped,
)
from sklearn_surrogates.io._export.program import INVALID, Program

# The code of an index along each axis.
Index: TypeAlias = tuple[str, ...]

_LIBM = {"abs": "fabs", "power": "pow"}
_HELPERS = {
    "square": "static double square(double a) { return a * a; }\n",
    # Unlike fmin and fmax, these are inlined, and pass a NaN on.
    "minimum": "static double minimum(double a, double b) { return a > b ? b : a; }\n",
    "maximum": "static double maximum(double a, double b) { return a < b ? b : a; }\n",
    "solve_lower": """\
/* Solves L x = b. L has the rows of a lower triangle, end to end. */
static void solve_lower(int n, const double *L, const double *b, double *x)
{
    for (int i = 0; i < n; i++) {
        /* Four sums, which the processor can work on at once. */
        double s0 = 0.0, s1 = 0.0, s2 = 0.0, s3 = 0.0;
        int j = 0;
        for (; j + 3 < i; j += 4) {
            s0 += L[j] * x[j];
            s1 += L[j + 1] * x[j + 1];
            s2 += L[j + 2] * x[j + 2];
            s3 += L[j + 3] * x[j + 3];
        }
        for (; j < i; j++) s0 += L[j] * x[j];
        x[i] = (b[i] - ((s0 + s1) + (s2 + s3))) / L[i];
        L += i + 1;
    }
}
""",
    "solve": """\
/* Solves A x = b for a positive definite A, which is overwritten. x holds b at first. */
static void solve(int n, double *A, double *x)
{
    for (int k = 0; k < n; k++) {
        for (int i = k + 1; i < n; i++) {
            const double factor = A[k * n + i] / A[k * n + k];
            for (int j = i; j < n; j++) A[i * n + j] -= factor * A[k * n + j];
            x[i] -= factor * x[k];
        }
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int j = i + 1; j < n; j++) x[i] -= A[i * n + j] * x[j];
        x[i] /= A[i * n + i];
    }
}
""",
    "smallest": """\
/* Enters value number i in the sorted list of the n least so far. */
static void keep_least(int n, double *least, int *places, int i, double value)
{
    int k = i < n ? i : n;
    for (; k > 0 && value < least[k - 1]; k--) {
        if (k < n) {
            least[k] = least[k - 1];
            places[k] = places[k - 1];
        }
    }
    if (k < n) {
        least[k] = value;
        places[k] = i;
    }
}
""",
}
_USAGE = """\
int {name}(const double *x, double *mean, double *std);

x has the inputs below in their own units, and a category as its index. mean and std have a
place for each output. std is the standard deviation of the error; pass NULL to save its cost.
It returns 1 if x lies outside the range of the data, and else 0. It also returns 1, with NaN
in mean and std, if x is not finite, has no valid index, or has no transform, such as log(-1).

It is C99, and needs libm: cc -O2 -c, then link with -lm. Do not use -ffast-math. It allocates
nothing, keeps no state, and so is safe in threads. Its arrays take about {stack} kB of the stack.
The code follows the tables."""
_ENTRY = """\
int {name}(const double *x, double *mean, double *std)
{{
    double features[{n_features}], status = 0.0;
    {prepare}(x, features, &status);
    if (status == {invalid}) {{
        for (int i = 0; i < {n_outputs}; i++) {{
            mean[i] = NAN;
            if (std) std[i] = NAN;
        }}
        return 1;
    }}
    {evaluate}(features, mean, std);
    return status > 0;
}}
"""


class _Body:
    """The statements of one function."""

    def __init__(self, printer: "CPrinter", routine: Routine) -> None:
        self.printer, self.routine, self.lines = printer, routine, list[str]()
        self.names = Names(routine.argument.name, *routine.labels, *_HELPERS, "i", "j")
        # The C arrays and numbers by node; and by node and index, the elements in the open blocks.
        self.variables: dict[Expression, str] = {routine.argument: routine.argument.name}
        self.elements: ChainMap[tuple[Expression, Index], str] = ChainMap()
        self.calls: dict[Expression, list[str]] = {}
        self.depth = self.n_doubles = self.deepest_call = 0

    def add(self, line: str) -> None:
        self.lines += wrapped(line, 4 + 4 * self.depth)

    def array(self, name: str, size: int, kind: str = "double", start: str = "") -> str:
        self.add(f"{kind} {(name := self.names.new(name))}[{size}]{start};")
        self.n_doubles += size
        return name

    @contextmanager
    def loop(self, shape: tuple[int, ...]) -> Iterator[Index]:
        if math.prod(shape) == 1:
            yield ("0",) * len(shape)
            return
        i = "ijlmnop"[self.depth]
        self.add(f"for (int {i} = 0; {i} < {shape[0]}; {i}++) {{")
        self.depth, self.elements = self.depth + 1, self.elements.new_child()
        with self.loop(shape[1:]) as inner:
            yield (i, *inner)
        self.depth, self.elements = self.depth - 1, self.elements.parents
        self.add("}")

    def element(self, node: Expression, index: Index) -> Text:
        """`index` may be of a larger shape, to which the node is broadcast."""
        index = index[len(index) - len(node.shape) :]
        index = tuple("0" if n == 1 else i for i, n in zip(index, node.shape))
        op, args = node.op, node.args
        if node in self.variables:
            return Text(_entry(self.variables[node], node.shape, index))
        if op == "number":
            return self.printer.number(node.value)
        if op == "table":
            return Text(self.printer.table(node) + "".join(f"[{i}]" for i in index))
        if op == "item":
            return self.element(args[0], (str(node.value),))
        if op == "take":
            rank = len(args[1].shape)
            # A table that is printed but not used would draw a warning.
            at = self.element(args[1], index[:rank]).code if args[0].shape[0] > 1 else "0"
            return self.element(args[0], (at, *index[rank:]))
        if op == "axis":
            at = len(index) + node.value
            return self.element(args[0], index[:at] + index[at + 1 :])
        if op in ("sum", "prod", "dot") and args[0].shape[-1] == 1:
            return self._term(node, (*index, "0"))
        if op in ("named", "sum", "prod", "dot"):
            if (node, index) not in self.elements:
                self.elements[node, index] = self._temporary(node, index)
            return Text(self.elements[node, index])
        return self.printer.elementwise(op, [self.element(arg, index) for arg in args])

    def _term(self, node: Expression, index: Index) -> Text:
        """One term of a sum, a product or a dot product."""
        factors = [self.element(arg, index) for arg in node.args]
        return self.printer.elementwise("*", factors) if node.op == "dot" else factors[0]

    def _temporary(self, node: Expression, index: Index, name: str = "") -> str:
        """A number that holds an element."""
        if node.op == "named":
            return self._temporary(node.args[0], index, node.name)
        if node.op not in ("sum", "prod", "dot") or node.args[0].shape[-1] == 1:
            code = self.element(node, index).code
            self.add(f"const double {(name := self.names.new(name))} = {code};")
            return name
        name, is_product = self.names.new(name or node.op), node.op == "prod"
        self.add(f"double {name} = {float(is_product)};")
        with self.loop(node.args[0].shape[-1:]) as last:
            self.add(f"{name} {'*' if is_product else '+'}= {self._term(node, index + last).code};")
        return name

    def assign(self, name: str, node: Expression) -> None:
        """Fill the array `name`, or what that pointer points to."""
        if node.op != "join":
            with self.loop(node.shape) as index:
                code = self.element(node, index).code
                self.add(f"{_entry(name, node.shape, index) if index else '*' + name} = {code};")
            return
        start = 0
        for k, part in enumerate(node.args):
            with self.loop(part.shape) as index:
                place = (
                    f"{start} + {index[0]}".removeprefix("0 + ") if part.size > 1 else str(start)
                )
                place = self.element(node.value[k], index).code if node.value else place
                self.add(f"{name}[{place}] = {self.element(part, index).code};")
            start += part.size

    def store(self, name: str, node: Expression) -> str:
        op, args, n = node.op, node.args, node.size
        if not node.shape:
            return self._temporary(node, (), name)
        if op in ("solve_lower", "solve", "smallest"):
            self.printer.helpers.add(op)
        if op == "smallest":
            name, least = (
                self.array(name, n, "int", " = {0}"),
                self.array("least", n, start=" = {0}"),
            )
            with self.loop(args[0].shape) as index:
                value = self.element(args[0], index).code
                self.add(f"keep_least({n}, {least}, {name}, {index[0]}, {value});")
            return name
        name = self.array(name, n)
        if op == "solve_lower":
            self.add(
                f"{op}({n}, {self.printer.table(args[0])}, {self.variables[args[1]]}, {name});"
            )
        elif op == "solve":
            self.assign(matrix := self.array("matrix", n * n), args[0])
            self.assign(name, args[1])
            self.add(f"{op}({n}, {matrix}, {name});")
        else:
            self.assign(name, node)
        return name

    def call(self, node: Expression, second: bool | None) -> None:
        """`second` is whether its second result is always needed; None if it never is."""
        routine, pointers = node.value, ["NULL", "NULL"]
        function, self.calls[node] = self.printer.function(routine), []
        self.deepest_call = max(self.deepest_call, self.printer.stacks[routine])
        for k, result in enumerate(routine.results[: 1 + (second is not None)]):
            name = f"{routine.name}_{routine.labels[k]}"
            if result.shape:
                pointers[k] = name = self.array(name, result.size, start=" = {0}")
            else:
                self.add(f"double {(name := self.names.new(name))} = 0.0;")
                pointers[k] = f"&{name}"
            self.calls[node].append(name)
        if second is False:
            pointers[1] = f"{self.routine.labels[1]} ? {pointers[1]} : NULL"
        self.add(f"{function}({self.variables[node.args[0]]}, {', '.join(pointers)});")

    def write(self) -> None:
        stages, (first, second) = Stages.of(self.routine), self.routine.labels
        needs = stages.second_results()
        if not any(result.varies for result in self.routine.results):
            self.add(f"(void){self.routine.argument.name};")
        for label, result, nodes in zip([first, second], self.routine.results, stages):
            if label == second:
                self.add(f"if (!{second}) return;")
            # A joined result goes straight to the caller's array, since it may be a long field.
            is_direct = result in nodes and result.op == "stored" and result.args[0].op == "join"
            for node in nodes:
                if node.op == "call":
                    self.call(node, needs.get(node))
                elif node.op == "result":
                    self.variables[node] = self.calls[node.args[0]][node.value]
                elif node.op == "stored" and not (is_direct and node is result):
                    self.variables[node] = self.store(node.name, node.args[0])
            self.assign(label, result.args[0] if is_direct else result)
            if is_direct:
                self.variables[result] = label


def _entry(name: str, shape: tuple[int, ...], index: Index) -> str:
    """A variable's matrix is kept by rows in one array."""
    if len(index) == 2:
        return f"{name}[{index[0]} * {shape[1]} + {index[1]}]"
    return f"{name}[{index[0]}]" if index else name


class CPrinter(Printer):
    logic, infinity, nan = {"and": "&&", "or": "||", "not": "!"}, "INFINITY", "NAN"

    def __init__(self) -> None:
        super().__init__()
        # The doubles that each routine puts on the stack, with those that it calls.
        self.stacks: dict[Routine, int] = {}

    def call(self, op: str, args: list[Text]) -> Text:
        if op == "where":
            test, yes, no = (arg.within(SUM) for arg in args)
            return Text(f"{test} ? {yes} : {no}", LOOSE)
        self.helpers |= {op} & _HELPERS.keys()
        return Text(f"{_LIBM.get(op, op)}({', '.join(arg.code for arg in args)})")

    def definition(self, routine: Routine) -> str:
        (body := _Body(self, routine)).write()
        self.stacks[routine] = body.n_doubles + body.deepest_call
        given, (first, second) = routine.argument.name, routine.labels
        head = f"static void @name(const double *{given}, double *{first}, double *{second})"
        return "\n".join([*wrapped(f"/* {routine.purpose} */", 0), head, "{", *body.lines, "}\n"])

    def _row(self, values: Array) -> list[str]:
        texts = [repr(v) if math.isfinite(v) else self.number(v).code for v in values.tolist()]
        return rows_of_numbers(texts, ", ")

    def declaration(self, name: str, array: Array) -> str:
        kind, sizes = (
            "int" if array.dtype.kind == "i" else "double",
            "".join(f"[{n}]" for n in array.shape),
        )
        rows = (
            self._row(array)
            if array.ndim == 1
            else ["{" + ",\n     ".join(self._row(row)) + "}" for row in array]
        )
        values = rows[0] if len(rows) == 1 else "\n    " + ",\n    ".join(rows) + "\n"
        return f"static const {kind} {name}{sizes} = {{{values}}};\n"


def function_name(stem: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)
    return f"{name}_predict" if name[0].isalpha() else f"model_{name}_predict"


def _in_comment(line: str) -> str:
    """Text that can neither end the comment, nor seem to begin one, nor hold a trigraph."""
    line = re.sub(r"(?<=\*)/|/(?=\*)", r"\\x2f", line)
    return re.sub(r"(?<=\?)\?", r"\\x3f", line).removesuffix("\\")


def source(program: Program, header: list[str], stem: str) -> Iterator[str]:
    printer, name = CPrinter(), function_name(stem)
    n_features, routines = program.prepare.results[0].size, [program.prepare, program.evaluate]
    prepare, evaluate = map(printer.function, routines)
    stack = math.ceil(8 * (n_features + max(map(printer.stacks.__getitem__, routines))) / 1000)
    lines = [*_USAGE.format(name=name, stack=stack).splitlines(), "", *map(_in_comment, header)]
    yield "\n".join(["/*", *(f" * {line}".rstrip() for line in lines), " */\n"])
    yield "\n#include <math.h>\n#include <stddef.h>\n\n"
    yield f"int {name}(const double *x, double *mean, double *std);\n\n"
    yield from (printer.declaration(*item) for item in printer.tables.items())
    for text in [
        text for op, text in _HELPERS.items() if op in printer.helpers
    ] + printer.functions:
        yield "\n" + text
    yield "\n" + _ENTRY.format(
        name=name,
        n_features=n_features,
        n_outputs=program.n_outputs,
        invalid=INVALID,
        prepare=prepare,
        evaluate=evaluate,
    )
