"""Writing terms out as LLVM functions."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from pytensor.graph.basic import Apply

from pmprofile._graph.kept import fingerprint
from pmprofile._graph.terms.scalars import Algebra, Argument, Matrix, Scalar, Term, in_order
from pmprofile._native.borrowing import compiled_node, compiled_trigamma
from pmprofile._native.jit import MOST_OPTIMISED, Library
from pmprofile._native.lanes import LANES

_FLAGS = "contract arcp nsz"
#: Operations that are calls with their inputs and results in arrays.
THROUGH_MEMORY = ("product", "borrowed", "trigamma")
_COMPARISONS = {"lt": "olt", "gt": "ogt", "le": "ole", "ge": "oge", "eq": "oeq", "ne": "une"}
_ROUNDINGS = ("floor", "ceil", "trunc", "rint", "round")
_INTRINSICS = {name: f"llvm.{name}.f64" for name in ("sqrt", "fabs", *_ROUNDINGS)}
_INTRINSICS |= {"max": "llvm.maximum.f64", "min": "llvm.minimum.f64"}
#: exp is 0 or inf beyond the first. A series of this degree is right to rounding up to half of log 2.
_EXP_RANGE, _EXP_DEGREE = 750.0, 13
#: Adding this rounds to a whole number, which then stands in the last bits.
_ROUNDER = 1.5 * 2**52
#: log 2 in two parts, of which the first has so few bits that its multiples are exact.
_LOG_2, _LOG_2_REST = 0.693147180369123816490, 1.90821492927058770002e-10
#: Operations that can jump at the last bit of an argument. Fast math would make floor(49 / 49) zero.
_JUMPING = {*_COMPARISONS, *_ROUNDINGS, "borrowed"}
#: out[i a + j b] += matrix[i c + j d] vector[i e + j f]. The inner loop, over j, runs along memory.
_PRODUCT = """
define internal void @product(ptr noalias %matrix, ptr noalias %vector, ptr noalias %out,
    i64 %outer, i64 %inner, i64 %a, i64 %b, i64 %c, i64 %d, i64 %e, i64 %f) alwaysinline {
start:
  br label %row
row:
  %i = phi i64 [0, %start], [%next_i, %row_end]
  br label %item
item:
  %j = phi i64 [0, %row], [%next_j, %item]
ADDRESSES
  %entry = load double, ptr %matrix_at
  %factor = load double, ptr %vector_at
  %old = load double, ptr %out_at
  %change = fmul reassoc contract nsz double %entry, %factor
  %new = fadd reassoc contract nsz double %old, %change
  store double %new, ptr %out_at
  %next_j = add nuw nsw i64 %j, 1
  %more_j = icmp slt i64 %next_j, %inner
  br i1 %more_j, label %item, label %row_end
row_end:
  %next_i = add nuw nsw i64 %i, 1
  %more_i = icmp slt i64 %next_i, %outer
  br i1 %more_i, label %row, label %end
end:
  ret void
}""".replace(
    "ADDRESSES",
    "\n".join(
        f"  %{name}_i = mul nsw i64 %i, %{i}\n  %{name}_j = mul nsw i64 %j, %{j}\n"
        f"  %{name}_k = add nsw i64 %{name}_i, %{name}_j\n"
        f"  %{name}_at = getelementptr inbounds double, ptr %{name}, i64 %{name}_k"
        for name, i, j in (("out", "a", "b"), ("matrix", "c", "d"), ("vector", "e", "f"))
    ),
)


@dataclass(frozen=True)
class Stride:
    """How an array holds `width` items for each point: with `lanes` points side by side, or, if
    `by_stop`, at the point's stop. `items` lists the leaves that it holds, if not all."""

    width: int
    lanes: int = 1
    by_stop: bool = False
    items: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class Code:
    """An LLVM module as text. A pickled copy compiles again."""

    text: str
    borrowed: Sequence[Apply]
    packs: bool = False  # see `Library`

    def compiled(self) -> Library:
        imports = {
            f"borrowed{i}": compiled_node(node, fingerprint([], {}, node.op, with_source=False)).address
            for i, node in enumerate(self.borrowed)
        }
        if "@trigamma" in self.text:
            imports["trigamma"] = compiled_trigamma().address
        return _library(self.text, tuple(imports.items()), self.packs)


@lru_cache(maxsize=256)
def _library(text: str, imports: tuple[tuple[str, int], ...], packs: bool) -> Library:
    return Library(text, dict(imports), packs=packs)


def _literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex()


class _Body:
    """The instructions of one function. With `strides`, those that vary by point go into its loop."""

    real = "double"

    def __init__(self, declared: dict[str, str], strides: Mapping[str, Stride], strict: set[Term]) -> None:
        self.declared, self.strides, self.strict = declared, strides, strict
        self.names, self.varying = dict[Term, str](), set[Term]()
        self.top, self.before, self.inside = list[str](), list[str](), list[str]()

    def text(self, value: Argument) -> str:
        if isinstance(value, Term):
            return self.names[value]
        return "" if isinstance(value, Matrix) else self.number(value)

    def number(self, value: float) -> str:
        return _literal(value)

    def place(self, label: str, array: str, item: int) -> str:
        own = self.strides.get(array, Stride(0))
        offset = own.lanes * (item if own.items is None else own.items.index(item))
        base = f"%{array}.at" if array in self.strides else f"%{array}"
        return f"{label}.p = getelementptr inbounds {self.real}, ptr {base}, i64 {offset}"

    def load(self, label: str, array: str, item: int) -> list[str]:
        return [self.place(label, array, item), f"{label} = load {self.real}, ptr {label}.p, align 8"]

    def leaf(self, term: Term, array: str, item: int) -> list[str]:
        if array == "time":
            self.names[term] = "%time"
            return []
        return self.load(self.names[term], array, item)

    def store(self, array: str, item: int, value: Scalar) -> None:
        """Write a value into an array, or add it to the array `sums`."""
        for term in in_order([value], self.names):
            self._compute(term)
        label, result = f"%{array}.{item}", self.text(value)
        if array == "sums":
            self.inside += self.load(label, array, item)
            self.inside.append(f"{label}.new = fadd {_FLAGS} {self.real} {label}, {result}")
            result = f"{label}.new"
        else:
            self.inside.append(self.place(label, array, item))
        self.inside.append(f"store {self.real} {result}, ptr {label}.p, align 8")

    def _compute(self, term: Term) -> None:
        self.names[term] = name = f"%v{len(self.names)}"
        array, _, item = term.operation.partition(" ")
        if array in self.strides or not self.varying.isdisjoint(term.arguments):
            self.varying.add(term)
        lines = self.inside if term in self.varying or not self.strides else self.before
        write = self._through_memory if array in THROUGH_MEMORY else self._instructions
        lines += (
            self.leaf(term, array, int(item)) if item else write(term, name, *map(self.text, term.arguments))
        )

    def _instructions(self, term: Term, name: str, *a: str) -> list[str]:
        kind, real, truth = term.operation, self.real, self.real.replace("double", "i1")
        flags = "" if term in self.strict else _FLAGS
        match kind:
            case "add" | "mul" | "div":
                return [f"{name} = f{kind} {flags} {real} {a[0]}, {a[1]}"]
            case "times":
                return [
                    f"{name}.a = fcmp oeq {real} {a[0]}, zeroinitializer",
                    f"{name}.b = fcmp oeq {real} {a[1]}, zeroinitializer",
                    f"{name}.c = or {truth} {name}.a, {name}.b",
                    f"{name}.m = fmul {flags} {real} {a[0]}, {a[1]}",
                    f"{name} = select {truth} {name}.c, {real} zeroinitializer, {real} {name}.m",
                ]
            case "select":
                return [
                    f"{name}.c = fcmp une {real} {a[0]}, zeroinitializer",
                    f"{name} = select {truth} {name}.c, {real} {a[1]}, {real} {a[2]}",
                ]
            case "item":
                return [
                    f"{name}.p = getelementptr double, ptr {a[0]}.out, i64 {term.arguments[1]}",
                    f"{name} = load double, ptr {name}.p",
                ]
            case _ if kind in _COMPARISONS:
                return [
                    f"{name}.c = fcmp {_COMPARISONS[kind]} {real} {a[0]}, {a[1]}",
                    f"{name} = uitofp {truth} {name}.c to {real}",
                ]
        return self.call(_INTRINSICS.get(kind, kind), name, a)

    def call(self, function: str, name: str, a: Sequence[str]) -> list[str]:
        kinds = ", ".join(["double"] * len(a))
        self.declared[function] = f"declare double @{function}({kinds}) nounwind willreturn memory(none)"
        return [f"{name} = call double @{function}({', '.join(f'double {own}' for own in a)})"]

    def _through_memory(self, term: Term, name: str, *a: str) -> list[str]:
        """A call that reads its inputs from one array and writes to another, which is the term's value."""
        first, rest = term.arguments[0], f"ptr {name}.in, ptr {name}.out"
        if term.operation == "product":
            inputs, count, calls = a[1:], len(first.entries), self._product(first, name, rest)
        else:
            own = term.operation == "trigamma"
            inputs, count, cell = (
                (a, 1, "trigamma") if own else (a[2:], term.arguments[1], f"borrowed{first}")
            )
            calls = [f"{name}.f = load ptr, ptr @{cell}", f"call void {name}.f({rest})"]
            calls.append(f"{name} = load double, ptr {name}.out")
        self.top += [
            f"{name}.in = alloca double, i64 {len(inputs)}",
            f"{name}.out = alloca double, i64 {count}",
        ]
        stores = [
            f"{name}.{i} = getelementptr double, ptr {name}.in, i64 {i}\nstore double {value}, ptr {name}.{i}"
            for i, value in enumerate(inputs)
        ]
        return stores + calls

    def _product(self, matrix: Matrix, name: str, arrays: str) -> list[str]:
        self.declared |= {"product": _PRODUCT, "memset": "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)"}
        (rows, columns), (down, across), base = matrix.entries.shape, matrix.strides, "%theta"
        if matrix.start is None:
            values = ", ".join(f"double {_literal(value)}" for value in matrix.entries.flat)
            text = f"@matrix{len(self.declared)} = private constant [{rows * columns} x double] [{values}]"
            base, down, across = self.declared.setdefault(values, text).split()[0], columns, 1
        by_rows, by_columns = (
            (rows, columns, 1, 0, down, across, 0, 1),
            (columns, rows, 0, 1, across, down, 1, 0),
        )
        sizes = ", ".join(f"i64 {size}" for size in (by_rows if abs(across) <= abs(down) else by_columns))
        return [
            f"{name}.m = getelementptr double, ptr {base}, i64 {matrix.start or 0}",
            f"call void @llvm.memset.p0.i64(ptr {name}.out, i8 0, i64 {8 * rows}, i1 false)",
            f"call void @product(ptr {name}.m, {arrays}, {sizes})",
        ]


class _InLanes(_Body):
    """Every value has `LANES` numbers side by side, and the time is an array too."""

    real = f"<{LANES} x double>"

    def number(self, value: float) -> str:
        return f"<{', '.join([f'double {_literal(value)}'] * LANES)}>"

    def leaf(self, term: Term, array: str, item: int) -> list[str]:
        return self.load(self.names[term], array, item)

    def _exp(self) -> str:
        """exp(x) = 2^n exp(r), with a series for the small r. Two halves of n reach the ends of the range."""
        real, words, number = self.real, f"<{LANES} x i64>", self.number
        lines = [
            f"define internal {real} @exp_in_lanes({real} %x) nounwind {{",
            f"%under = fcmp olt {real} %x, {number(-_EXP_RANGE)}",
            f"%over = fcmp ogt {real} %x, {number(_EXP_RANGE)}",
            f"%raised = select <{LANES} x i1> %under, {real} {number(-_EXP_RANGE)}, {real} %x",
            f"%z = select <{LANES} x i1> %over, {real} {number(_EXP_RANGE)}, {real} %raised",
            f"%twos = fmul {real} %z, {number(1 / math.log(2))}",
            f"%rounded = fadd {real} %twos, {number(_ROUNDER)}",
            f"%n = fsub {real} %rounded, {number(_ROUNDER)}",
            f"%half = fmul {real} %n, {number(0.5)}",
            f"%first = fadd {real} %half, {number(_ROUNDER + 1023)}",  # with the exponent's bias
            f"%left = fsub {real} %rounded, %first",
            f"%second = fadd {real} %left, {number(_ROUNDER + 2 * 1023)}",
        ]

        def fused(name: str, a: str, b: str, c: str) -> None:
            lines.append(
                f"{name}.m = fmul contract {real} {a}, {b}\n{name} = fadd contract {real} {name}.m, {c}"
            )

        fused("%rough", "%n", number(-_LOG_2), "%z")
        fused("%r", "%n", number(-_LOG_2_REST), "%rough")
        result = number(1 / math.factorial(_EXP_DEGREE))
        for power in reversed(range(_EXP_DEGREE)):
            fused(f"%s{power}", result, "%r", number(1 / math.factorial(power)))
            result = f"%s{power}"
        for half in ("%first", "%second"):
            lines += [
                f"{half}.bits = bitcast {real} {half} to {words}",
                f"{half}.moved = shl {words} {half}.bits, <{', '.join(['i64 52'] * LANES)}>",
                f"{half}.power = bitcast {words} {half}.moved to {real}",
                f"{half}.scaled = fmul {real} {result}, {half}.power",
            ]
            result = f"{half}.scaled"
        return "\n".join([*lines, f"ret {real} {result}", "}"])

    def call(self, function: str, name: str, a: Sequence[str]) -> list[str]:
        """For each lane in turn, unless there is such a function for vectors."""
        if function == "exp":
            self.declared["exp in lanes"] = self._exp()
            return [f"{name} = call {self.real} @exp_in_lanes({self.real} {a[0]})"]
        if function.startswith("llvm."):
            function, kinds = function.replace(".f64", f".v{LANES}f64"), ", ".join([self.real] * len(a))
            self.declared[function] = f"declare {self.real} @{function}({kinds})"
            return [f"{name} = call {self.real} @{function}({', '.join(f'{self.real} {own}' for own in a)})"]
        lines, result = [], "poison"
        for lane in range(LANES):
            items = {f"{name}.{lane}.{i}": own for i, own in enumerate(a)}
            lines += [f"{item} = extractelement {self.real} {own}, i32 {lane}" for item, own in items.items()]
            lines += super().call(function, f"{name}.{lane}", list(items))
            before, result = result, name if lane == LANES - 1 else f"{name}.to{lane}"
            lines.append(f"{result} = insertelement {self.real} {before}, double {name}.{lane}, i32 {lane}")
        return lines


#: For each array, the values of its items: all in order, or some by number.
type Stores = Mapping[str, Mapping[int, Scalar] | Sequence[Scalar]]


@dataclass(eq=False)
class Module:
    """Collects functions. Their pointer arguments are named after the arrays that leaves read."""

    algebra: Algebra
    _functions: list[str] = field(default_factory=list)
    _declared: dict[str, str] = field(default_factory=dict)

    def code(self) -> Code:
        return Code("\n".join([*self._declared.values(), *self._functions]), list(self.algebra.borrowed))

    def _written(
        self, kind: type[_Body], stores: Stores, strides: Mapping[str, Stride], strict: bool
    ) -> _Body:
        targets = [
            (array, item, value)
            for array, own in stores.items()
            for item, value in (own.items() if isinstance(own, Mapping) else enumerate(own))
        ]
        terms = in_order(value for *_, value in targets)
        exact = terms if strict else in_order(term for term in terms if term.operation in _JUMPING)
        body = kind(self._declared, strides, set(exact))
        for target in targets:
            body.store(*target)
        return body

    def _define(self, name: str, signature: str, lines: Sequence[str], *, optimise: bool = True) -> None:
        head = f"define void @{name}({signature}) nounwind {'' if optimise else 'noinline optnone'} {{"
        self._functions.append("\n".join([head, "start:", *lines, "ret void", "}"]))

    def add(
        self, name: str, signature: str, stores: Stores, strides: Mapping[str, Stride] | None = None,
        *, optimise: bool = True, strict: bool = False,
    ) -> None:  # fmt: skip
        """A function that writes values into arrays, or adds them to the array `sums`.

        With `strides` it loops over `%count` points. Other arrays are the same at all of them, and
        what reads only those is found once. The leaf "time 0" is the argument `%time`.
        With `strict` every value is rounded as NumPy would round it.
        """
        body = self._written(_Body, stores, strides or {}, strict)
        lines = [*body.top, *body.before, *(_loop(strides, body.inside) if strides else body.inside)]
        self._define(name, signature, lines, optimise=optimise and len(body.names) <= MOST_OPTIMISED)

    def add_in_lanes(self, name: str, out: Sequence[Scalar], sums: Mapping[int, Scalar]) -> None:
        """`add` for arrays whose every item has `LANES` values. No term may be one of `THROUGH_MEMORY`."""
        signature = "ptr %x, ptr %time, ptr %theta, ptr %seed, ptr noalias %out, ptr noalias %sums"
        self._define(name, signature, self._written(_InLanes, {"out": out, "sums": sums}, {}, False).inside)

    def add_choice(self, name: str, signature: str, functions: Mapping[int, str]) -> None:
        """A function with a first argument more, which says which of the others to call."""
        cases = " ".join(f"i64 {number}, label %to_{own}" for number, own in functions.items())
        calls = [f"to_{own}:\ncall void @{own}({signature}) noinline\nret void" for own in functions.values()]
        self._define(
            name, f"i64 %task, {signature}", [f"switch i64 %task, label %none [{cases}]", *calls, "none:"]
        )


def _loop(strides: Mapping[str, Stride], body: list[str]) -> list[str]:
    lines = ["%any = icmp sgt i64 %count, 0", "br i1 %any, label %loop, label %end", "loop:"]
    lines.append("%i = phi i64 [0, %start], [%next, %loop]")
    for array, own in strides.items():
        at = f"%{array}.at"
        if own.by_stop:
            lines += [f"{at}.p = getelementptr i64, ptr %stops, i64 %i", f"{at}.block = load i64, ptr {at}.p"]
        else:
            lines.append(f"{at}.block = lshr i64 %i, {int(np.log2(own.lanes))}")
        lines += [
            f"{at}.start = mul nsw i64 {at}.block, {own.width * own.lanes}",
            f"{at}.lane = and i64 %i, {own.lanes - 1}",
            f"{at}.offset = add nsw i64 {at}.start, {at}.lane",
            f"{at} = getelementptr double, ptr %{array}, i64 {at}.offset",
        ]
    ending = ["%next = add nuw nsw i64 %i, 1", "%more = icmp slt i64 %next, %count"]
    return [*lines, *body, *ending, "br i1 %more, label %loop, label %end", "end:"]
