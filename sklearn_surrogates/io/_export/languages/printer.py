"""What the printers share: operators, and the names of variables, tables and functions."""

import textwrap
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.io._export.expressions import Expression, Routine, parts_of

# Of a line of generated code.
WIDTH = 100
# How tightly an operator binds. The languages differ below a sum, so there all is bracketed.
LOOSE, SUM, PRODUCT, UNARY, ATOM = range(5)
_BINDING = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT}
_COMPARISONS = ("<", ">", "==")


class Text(NamedTuple):
    code: str
    binding: int = ATOM

    def within(self, binding: int) -> str:
        return self.code if self.binding >= binding else f"({self.code})"


class Names:
    """Gives out each name once, and then with a number."""

    def __init__(self, *taken: str) -> None:
        self.counts = Counter(taken)

    def new(self, name: str) -> str:
        self.counts[name] += 1
        return name if self.counts[name] == 1 else f"{name}_{self.counts[name]}"


def wrapped(line: str, indent: int, hanging: int = 4) -> list[str]:
    first, rest = " " * indent, " " * (indent + hanging)
    wrapper = textwrap.TextWrapper(
        WIDTH, first, rest, break_long_words=False, break_on_hyphens=False
    )
    return wrapper.wrap(line)


def rows_of_numbers(texts: Sequence[str], separator: str) -> list[str]:
    """As many to a line as fit. `textwrap` would take minutes over a large table."""
    count = max((WIDTH - 8) // (max(map(len, texts)) + len(separator)), 1)
    return [separator.join(texts[i : i + count]) for i in range(0, len(texts), count)]


class Printer(ABC):
    """Prints routines, and gathers the tables and helpers that they need. Equal ones are shared."""

    # The words for "and", "or" and "not", and for infinity and NaN.
    logic: dict[str, str]
    infinity: str
    nan: str

    def __init__(self) -> None:
        self.tables: dict[str, Array] = {}
        self.functions: list[str] = []
        self.helpers: set[str] = set()
        self._globals = Names("INPUTS", "CATEGORIES")  # those of the Python module
        self._table_names: dict[tuple[object, ...], str] = {}
        self._function_names: dict[str, str] = {}
        self._printed: dict[Routine | Expression, str] = {}

    def table(self, node: Expression) -> str:
        if node not in self._printed:
            array = node.value
            key = node.name, array.shape, array.dtype.kind, sha256(array.tobytes()).digest()
            if key not in self._table_names:
                self._table_names[key] = self._globals.new(node.name.upper())
                self.tables[self._table_names[key]] = array
            self._printed[node] = self._table_names[key]
        return self._printed[node]

    def function(self, routine: Routine) -> str:
        """Its name. It is printed after all that it calls."""
        if routine not in self._printed:
            template = self.definition(routine)
            if template not in self._function_names:
                self._function_names[template] = name = self._globals.new(routine.name)
                self.functions.append(template.replace("@name", name))
            self._printed[routine] = self._function_names[template]
        return self._printed[routine]

    @abstractmethod
    def definition(self, routine: Routine) -> str:
        """With "@name" for its name."""

    @abstractmethod
    def call(self, op: str, args: list[Text]) -> Text:
        """A function of each element."""

    def number(self, value: float) -> Text:
        code = {"inf": self.infinity, "nan": self.nan}.get(text := repr(abs(value)), text)
        return Text(f"-{code}", UNARY) if value < 0 else Text(code)

    def elementwise(self, op: str, args: list[Text]) -> Text:
        if op in _BINDING:  # the order of the operations is kept, and with it their round-off
            binding = _BINDING[op]
            return Text(f"{args[0].within(binding)} {op} {args[1].within(binding + 1)}", binding)
        if op in (*_COMPARISONS, "and", "or"):
            return Text(f" {self.logic.get(op, op)} ".join(arg.within(SUM) for arg in args), LOOSE)
        if op in ("negative", "not"):
            return Text(self.logic.get(op, "-") + args[0].within(ATOM), UNARY)
        return self.call(op, args)


class Stages(NamedTuple):
    """The parts of a routine in order: those of its first result, and those of only its second."""

    first: list[Expression]
    second: list[Expression]

    @classmethod
    def of(cls, routine: Routine) -> "Stages":
        seen: set[Expression] = set()
        return cls(*(list(parts_of(result, seen)) for result in routine.results))

    def second_results(self) -> dict[Expression, bool]:
        """The calls whose second result is used, and whether even our first result needs it."""
        return {
            node.args[0]: always
            for always, nodes in [(False, self.second), (True, self.first)]
            for node in nodes
            if node.op == "result" and node.value == 1
        }
