"""Writing terms out as LLVM functions."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pmprofile._graph.borrowing import compiled_node, compiled_trigamma
from pmprofile._graph.scalars import Algebra, Matrix, Scalar, Term, in_order
from pmprofile._native.jit import MOST_OPTIMISED, Library
from pmprofile._native.lanes import LANES

_FLAGS = "contract arcp nsz"
_VECTOR = f"<{LANES} x double>"
#: Operations that are calls with their inputs and results in arrays.
THROUGH_MEMORY = ("product", "borrowed", "trigamma")
_COMPARISONS = {"lt": "olt", "gt": "ogt", "le": "ole", "ge": "oge", "eq": "oeq", "ne": "une"}
_INTRINSICS = {
    name: f"llvm.{name}.f64" for name in ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "round")
}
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

    def compiled(self) -> Library:
        imports = {f"borrowed{i}": compiled_node(node).address for i, node in enumerate(self.borrowed)}
        if "@trigamma" in self.text:
            imports["trigamma"] = compiled_trigamma().address
        return _library(self.text, tuple(imports.items()))


@lru_cache(maxsize=256)
def _library(text: str, imports: tuple[tuple[str, int], ...]) -> Library:
    return Library(text, dict(imports))


def _literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex()


@dataclass(eq=False)
class Module:
    """Collects functions. Their pointer arguments are named after the arrays that leaves read."""

    algebra: Algebra
    _functions: list[str] = field(default_factory=list)
    _globals: dict[str, str] = field(default_factory=dict)

    def code(self) -> Code:
        return Code("\n".join([*self._globals.values(), *self._functions]), list(self.algebra.borrowed))

    def _matrix(self, matrix: Matrix, name: str, lines: list[str]) -> tuple[str, tuple[int, int]]:
        if matrix.start is not None:
            lines.append(f"{name}.m = getelementptr double, ptr %theta, i64 {matrix.start}")
            return f"{name}.m", matrix.strides
        values = ", ".join(f"double {_literal(value)}" for value in matrix.entries.flat)
        label = f"@matrix{len(self._globals)}"
        text = self._globals.setdefault(
            values, f"{label} = private constant [{matrix.entries.size} x double] [{values}]"
        )
        return text.split()[0], (matrix.entries.shape[1], 1)

    def _through_memory(self, term: Term, name: str, a: list[str], lines: list[str], top: list[str]) -> None:
        """A call that reads its inputs from one array and writes to another, which is the term's value."""
        kind, first = term.operation, term.arguments[0]
        count = len(first.entries) if kind == "product" else term.arguments[1] if kind == "borrowed" else 1
        inputs = a[{"product": 1, "borrowed": 2, "trigamma": 0}[kind] :]
        top += [f"{name}.in = alloca double, i64 {len(inputs)}", f"{name}.out = alloca double, i64 {count}"]
        for i, value in enumerate(inputs):
            lines += [
                f"{name}.{i} = getelementptr double, ptr {name}.in, i64 {i}",
                f"store double {value}, ptr {name}.{i}",
            ]
        if kind == "product":
            self._globals |= {
                "product": _PRODUCT,
                "memset": "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
            }
            matrix, (down, across) = self._matrix(first, name, lines)
            by_rows = (count, len(inputs), 1, 0, down, across, 0, 1)
            by_columns = (len(inputs), count, 0, 1, across, down, 1, 0)
            sizes = ", ".join(f"i64 {size}" for size in (by_rows if abs(across) <= abs(down) else by_columns))
            lines.append(f"call void @llvm.memset.p0.i64(ptr {name}.out, i8 0, i64 {8 * count}, i1 false)")
            lines.append(f"call void @product(ptr {matrix}, ptr {name}.in, ptr {name}.out, {sizes})")
            return
        lines.append(f"{name}.f = load ptr, ptr @{kind}{first if kind == 'borrowed' else ''}")
        lines.append(f"call void {name}.f(ptr {name}.in, ptr {name}.out)")
        if kind == "trigamma":
            lines.append(f"{name} = load double, ptr {name}.out")

    def _instructions(self, term: Term, name: str, a: list[str], real: str = "double") -> list[str]:
        kind, truth = term.operation, real.replace("double", "i1")
        if kind in ("add", "mul", "div"):
            return [f"{name} = f{kind} {_FLAGS} {real} {a[0]}, {a[1]}"]
        if kind in _COMPARISONS:
            return [
                f"{name}.c = fcmp {_COMPARISONS[kind]} {real} {a[0]}, {a[1]}",
                f"{name} = uitofp {truth} {name}.c to {real}",
            ]
        if kind == "select":
            return [
                f"{name}.c = fcmp une {real} {a[0]}, zeroinitializer",
                f"{name} = select {truth} {name}.c, {real} {a[1]}, {real} {a[2]}",
            ]
        if kind == "item":
            return [
                f"{name}.p = getelementptr double, ptr {a[0]}.out, i64 {term.arguments[1]}",
                f"{name} = load double, ptr {name}.p",
            ]
        function = {"max": "llvm.maximum.f64", "min": "llvm.minimum.f64", **_INTRINSICS}.get(kind, kind)
        kinds = ", ".join(["double"] * len(a))
        self._globals[function] = f"declare double @{function}({kinds}) nounwind willreturn memory(none)"
        return [f"{name} = call double @{function}({', '.join(f'double {own}' for own in a)})"]

    def add(
        self, name: str, signature: str, stores: Mapping[str, Mapping[int, Scalar] | Sequence[Scalar]],
        strides: Mapping[str, Stride] | None = None, *, optimise: bool = True,
    ) -> None:  # fmt: skip
        """A function that writes values into arrays, or adds them to the array `sums`.

        With `strides` it loops over `%count` points. Other arrays are the same at all of them, and
        what reads only those is found once. The leaf "time 0" is the argument `%time`.
        """
        targets = {k: own if isinstance(own, Mapping) else dict(enumerate(own)) for k, own in stores.items()}
        strides, names, varying = strides or {}, dict[Term, str](), set[Term]()
        top, before, inside = list[str](), list[str](), list[str]()

        def text(value: Any) -> str:
            return (
                names[value]
                if isinstance(value, Term)
                else ""
                if isinstance(value, Matrix)
                else _literal(value)
            )

        def place(label: str, array: str, item: int) -> str:
            own = strides.get(array, Stride(0))
            offset = own.lanes * (item if own.items is None else own.items.index(item))
            base = f"%{array}.at" if array in strides else f"%{array}"
            return f"{label} = getelementptr inbounds double, ptr {base}, i64 {offset}"

        def write(values: Sequence[Scalar]) -> None:
            for term in in_order(values, names):
                names[term] = label = f"%v{len(names)}"
                array, _, item = term.operation.partition(" ")
                if array in strides or not varying.isdisjoint(term.arguments):
                    varying.add(term)
                lines = inside if term in varying or not strides else before
                if array == "time":
                    names[term] = "%time"
                elif item:
                    lines += [place(f"{label}.p", array, int(item)), f"{label} = load double, ptr {label}.p"]
                elif array in THROUGH_MEMORY:
                    self._through_memory(term, label, list(map(text, term.arguments)), lines, top)
                else:
                    lines += self._instructions(term, label, list(map(text, term.arguments)))

        for array, values in targets.items():
            for item, value in values.items():
                write([value])
                label, result = f"%{array}.{item}", text(value)
                inside.append(place(label, array, item))
                if array == "sums":
                    inside += [
                        f"{label}.old = load double, ptr {label}",
                        f"{label}.new = fadd {_FLAGS} double {label}.old, {result}",
                    ]
                    result = f"{label}.new"
                inside.append(f"store double {result}, ptr {label}")
        body = [*top, *before, *(_loop(strides, inside) if strides else inside), "ret void"]
        effort = "" if optimise and len(names) <= MOST_OPTIMISED else "noinline optnone"
        self._functions.append(
            f"define void @{name}({signature}) nounwind {effort} {{\nstart:\n" + "\n".join(body) + "\n}"
        )

    def _in_lanes(self, term: Term, name: str, a: list[str]) -> list[str]:
        """`_instructions` on vectors. A function is called for each lane in turn."""
        lines = self._instructions(term, name, a, _VECTOR)
        if " = call " not in lines[0]:
            return lines
        lines, result = [], "poison"
        for lane in range(LANES):
            items = [f"{name}.{lane}.{i}" for i in range(len(a))]
            lines += [
                f"{i} = extractelement {_VECTOR} {own}, i32 {lane}" for i, own in zip(items, a, strict=True)
            ]
            lines += self._instructions(term, f"{name}.{lane}", items)
            before, result = result, name if lane == LANES - 1 else f"{name}.to{lane}"
            lines.append(f"{result} = insertelement {_VECTOR} {before}, double {name}.{lane}, i32 {lane}")
        return lines

    def add_in_lanes(self, name: str, out: Sequence[Scalar], sums: Mapping[int, Scalar]) -> None:
        """`add` for arrays whose every item has `LANES` values side by side. The time is an array too.

        No term may be one of `THROUGH_MEMORY`.
        """
        names, lines = dict[Term, str](), list[str]()

        def text(value: Scalar) -> str:
            if isinstance(value, Term):
                return names[value]
            return f"<{', '.join([f'double {_literal(value)}'] * LANES)}>"

        def load(label: str, array: str, item: int) -> list[str]:
            place = f"{label}.p = getelementptr inbounds {_VECTOR}, ptr %{array}, i64 {item}"
            return [place, f"{label} = load {_VECTOR}, ptr {label}.p, align 8"]

        for term in in_order([*out, *sums.values()]):
            names[term] = label = f"%v{len(names)}"
            array, _, place = term.operation.partition(" ")
            if place:
                lines += load(label, array, int(place))
            else:
                lines += self._in_lanes(term, label, list(map(text, term.arguments)))
        for item, value in enumerate(out):
            lines.append(load(f"%out{item}", "out", item)[0])
            lines.append(f"store {_VECTOR} {text(value)}, ptr %out{item}.p, align 8")
        for item, value in sums.items():
            lines += load(f"%sum{item}", "sums", item)
            lines.append(f"%new{item} = fadd {_FLAGS} {_VECTOR} %sum{item}, {text(value)}")
            lines.append(f"store {_VECTOR} %new{item}, ptr %sum{item}.p, align 8")
        signature = "ptr %x, ptr %time, ptr %theta, ptr %seed, ptr noalias %out, ptr noalias %sums"
        self._functions.append(
            "\n".join([f"define void @{name}({signature}) nounwind {{", *lines, "ret void\n}"])
        )

    def add_choice(self, name: str, signature: str, functions: Mapping[int, str]) -> None:
        """A function with a first argument more, which says which of the others to call."""
        cases = " ".join(f"i64 {number}, label %to_{own}" for number, own in functions.items())
        calls = [f"to_{own}:\ncall void @{own}({signature}) noinline\nret void" for own in functions.values()]
        self._functions.append(
            "\n".join(
                [
                    f"define void @{name}(i64 %task, {signature}) {{",
                    f"switch i64 %task, label %none [{cases}]",
                    *calls,
                    "none:\nret void\n}",
                ]
            )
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
