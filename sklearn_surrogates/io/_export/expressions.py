"""Formulas of one point as a graph, which each language then prints.

They are written as NumPy code would be, with its broadcasting, but without an axis of points. An
expression is printed wherever it is used, so one that is used twice should be `named` or `stored`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._utils.typing import Array

Operand: TypeAlias = "Expression | float"
# A mean, and the std or the variance that goes with it.
Moments: TypeAlias = "tuple[Expression, Expression]"


class Expression:
    """`op` applied to `args`. `value` is what else `op` needs, such as the array of a table."""

    __array_ufunc__ = None  # so that a NumPy scalar on the left leaves the operation to us

    def __init__(
        self,
        op: str,
        args: Sequence[Expression] = (),
        shape: tuple[int, ...] = (),
        name: str = "",
        value: Any = None,
    ) -> None:
        self.op, self.args, self.shape, self.name, self.value = op, args, shape, name, value
        self.size = math.prod(shape)
        # Whether it depends on the point.
        self.varies: bool = op == "input" or any(arg.varies for arg in args)

    def is_number(self, value: float) -> bool:
        return self.op == "number" and self.value == value

    def named(self, name: str) -> Expression:
        """With a name, but no array in C: each loop that needs an element computes it once."""
        if self.op in ("number", "table", "input", "item", "named", "stored", "result"):
            return self
        return Expression("named" if self.shape else "stored", [self], self.shape, name)

    def stored(self, name: str) -> Expression:
        """Computed once, and kept on the stack."""
        if self.op in ("number", "input", "stored", "result"):
            return self
        return Expression("stored", [self], self.shape, name)

    def __add__(self, other: Operand) -> Expression:
        other = of(other)
        if other.op == "number" and other.value <= 0:
            return self - -other.value
        return other if self.is_number(0) else elementwise("+", self, other)

    def __sub__(self, other: Operand) -> Expression:
        other = of(other)
        if other.op == "number" and other.value < 0:
            return self + -other.value
        return self if other.is_number(0) else elementwise("-", self, other)

    def __mul__(self, other: Operand) -> Expression:
        other = of(other)
        for a, b in [(self, other), (other, self)]:
            if a.is_number(1) or (b.is_number(0) and not a.shape):
                return b
        return elementwise("*", self, other)

    def __truediv__(self, other: Operand) -> Expression:
        return self if of(other).is_number(1) else elementwise("/", self, other)

    def __radd__(self, other: float) -> Expression:
        return of(other) + self

    def __rsub__(self, other: float) -> Expression:
        return of(other) - self

    def __rmul__(self, other: float) -> Expression:
        return of(other) * self

    def __rtruediv__(self, other: float) -> Expression:
        return of(other) / self

    def __neg__(self) -> Expression:
        return elementwise("negative", self)

    def __abs__(self) -> Expression:
        return elementwise("abs", self)

    def __pow__(self, power: Operand) -> Expression:
        if of(power).is_number(1):
            return self
        for exponent, op in [(2, "square"), (0.5, "sqrt")]:
            if of(power).is_number(exponent):
                return elementwise(op, self)
        return elementwise("power", self, power)

    # A comparison is only for `where`, `any`, & and |, since NumPy does no arithmetic on it.

    def __lt__(self, other: Operand) -> Expression:
        return elementwise("<", self, other)

    def __gt__(self, other: Operand) -> Expression:
        return elementwise(">", self, other)

    def equals(self, other: Operand) -> Expression:
        return elementwise("==", self, other)

    def __and__(self, other: Expression) -> Expression:
        return elementwise("and", self, other)

    def __or__(self, other: Expression) -> Expression:
        return elementwise("or", self, other)

    def __invert__(self) -> Expression:
        return elementwise("not", self)

    # Along the last axis.

    def sum(self) -> Expression:
        return Expression("sum", [self], self.shape[:-1]) if self.size else of(0)

    def prod(self) -> Expression:
        return Expression("prod", [self], self.shape[:-1]) if self.size else of(1)

    def any(self) -> Expression:
        return self[0] if self.shape == (1,) else self.sum() > 0

    def __matmul__(self, vector: Expression) -> Expression:
        assert self.shape[-1:] == vector.shape, (self.shape, vector.shape)
        return Expression("dot", [self, vector], self.shape[:-1]) if self.size else of(0)

    def with_axis(self, position: int) -> Expression:
        """With a new axis of length one, which is then at this negative `position`."""
        at = len(self.shape) + 1 + position
        return Expression("axis", [self], (*self.shape[:at], 1, *self.shape[at:]), value=position)

    def __getitem__(self, index: int) -> Expression:
        """An element of a vector."""
        assert 0 <= index < self.shape[0]
        return Expression("item", [self], value=int(index))

    def take(self, name: str, indices: ArrayLike) -> Expression:
        """Elements of a vector. `name` is that of the table of `indices`."""
        indices = np.asarray(indices, dtype=int)
        if np.array_equal(indices, np.arange(self.size)):
            return self
        assert ((indices >= 0) & (indices < self.size)).all()
        return self.at(Expression("table", (), indices.shape, name, indices))

    def at(self, indices: Expression) -> Expression:
        """Elements or rows. Only one of the two may depend on the point."""
        return Expression("take", [self, indices], indices.shape + self.shape[1:])


def of(operand: Operand) -> Expression:
    if isinstance(operand, Expression):
        return operand
    return Expression("number", value=float(operand))


def table(name: str, values: ArrayLike) -> Expression:
    array = np.array(values, dtype=float, order="C")
    return Expression("table", (), array.shape, name, array) if array.ndim else of(float(array))


def elementwise(op: str, *operands: Operand) -> Expression:
    """`op` is an operator, or the name of a function of NumPy."""
    args = list(map(of, operands))
    return Expression(op, args, np.broadcast_shapes(*(arg.shape for arg in args)))


def _function(op: str) -> Callable[..., Expression]:
    return lambda *operands: elementwise(op, *operands)


exp, expm1, log, log1p, sqrt = map(_function, ["exp", "expm1", "log", "log1p", "sqrt"])
cos, tanh, hypot, floor = map(_function, ["cos", "tanh", "hypot", "floor"])
minimum, maximum, where, isfinite = map(_function, ["minimum", "maximum", "where", "isfinite"])


def clip(x: Expression, low: Operand, high: Operand) -> Expression:
    x = x if of(low).is_number(-np.inf) else maximum(x, low)
    return x if of(high).is_number(np.inf) else minimum(x, high)


def is_among(x: Expression, name: str, values: Sequence[float]) -> Expression:
    return x.equals(values[0]) if len(values) == 1 else x.equals(table(name, values)).any()


def squared_distances(z: Expression, rows: Expression) -> Expression:
    return ((z - rows) ** 2).sum()


def join(name: str, parts: Sequence[Operand], places: Sequence[Array] | None = None) -> Expression:
    """Numbers and vectors as one vector: end to end, or each vector at its `places`."""
    args = [part for part in map(of, parts) if part.size]
    if len(args) == 1 and args[0].shape and places is None:
        return args[0].stored(name)
    whole = args[0].args[0] if args and args[0].op == "item" else None
    if whole is not None and [(a.op, a.args, a.value) for a in args] == [
        ("item", [whole], j) for j in range(whole.size)
    ]:
        return whole
    tables = [Expression("table", (), at.shape, f"{name}_places", at) for at in places or []]
    size = sum(arg.size for arg in args)
    return Expression("join", args, (size,), value=tables).stored(name)


def solve_lower(name: str, L: Array, b: Expression) -> Expression:
    """L^-1 b. Its table has the rows of the lower triangle, end to end."""
    packed = table("cholesky", L[np.tri(len(L), dtype=bool)])
    return Expression("solve_lower", [packed, b.stored("right_side")], b.shape).stored(name)


def solve(name: str, matrix: Expression, b: Expression) -> Expression:
    """For a positive definite `matrix` that depends on the point."""
    return Expression("solve", [matrix, b], b.shape).stored(name)


def smallest(name: str, values: Expression, count: int) -> Expression:
    """The positions of the `count` least values; of equal ones, the first."""
    return Expression("smallest", [values], (count,)).stored(name)


@dataclass(eq=False)
class Routine:
    """A function from a vector to two results. A caller that needs no second one saves its cost."""

    name: str
    purpose: str
    argument: Expression
    results: Moments
    labels: tuple[str, str]

    @classmethod
    def of(
        cls,
        name: str,
        purpose: str,
        argument: tuple[str, int],
        body: Callable[[Expression], Moments],
        labels: tuple[str, str] = ("mean", "std"),
    ) -> Routine:
        """`argument` is its name and its length."""
        given = Expression("input", (), (argument[1],), argument[0])
        return cls(name, purpose, given, body(given), labels)

    def __call__(self, vector: Expression) -> Moments:
        assert vector.shape == self.argument.shape
        call = Expression("call", [vector.stored("point")], value=self)
        first, second = (
            Expression("result", [call], self.results[k].shape, value=k) for k in (0, 1)
        )
        return first, second


def called(
    name: str,
    purpose: str,
    u: Expression,
    body: Callable[[Expression], Moments],
    second: str = "std",
) -> Moments:
    """`body(u)` as a function of its own, whose arrays leave the stack when it returns."""
    return Routine.of(name, purpose, ("u", u.size), body, ("mean", second))(u)


def parts_of(root: Expression, seen: set[Expression]) -> Iterator[Expression]:
    """All that `root` is made of and is not yet `seen`, each after its own parts."""
    if root not in seen:
        seen.add(root)
        for arg in root.args:
            yield from parts_of(arg, seen)
        yield root
