"""The formulas of PEtab's tables.

libSBML's parser reads them. Its operators and their precedence are PEtab's, but its functions and constants
are not, so it is shown only placeholders for all words and numbers.
"""

import re
from functools import lru_cache

import libsbml

from pmprofile._formats.formulas import (
    COMPARISONS,
    LOGIC,
    Call,
    Formula,
    FormulaError,
    calls_in,
    conditions_of,
    named,
)
from pmprofile._formats.sbml.mathml import from_tree

#: A name with the bracket of a call, any other opening bracket, a name, or a number.
_TOKEN = re.compile(r"(?:[A-Za-z_]\w*\s*)?\(|[A-Za-z_]\w*|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
#: libSBML has a few operators more, such as `%`.
_FOREIGN = re.compile(r"[^-+*/^(),<>=!&|\w\s]", re.ASCII)
_BRACKETS, _CHAIN = re.compile(r"\(([^()]*)\)"), re.compile(r"[<>=][^<>=,&|]+[<>=]")
_CIRCULAR = [
    f"{arc}{name}{h}"
    for arc in ("", "arc")
    for name in ["sin", "cos", "tan", "cot", "sec", "csc"]
    for h in ("", "h")
]
#: By its name and number of arguments, a function's operation and the arguments that come before those.
_FUNCTIONS: dict[tuple[str, int], tuple[str, tuple[float, ...]]] = {
    **{(name, 1): (name, ()) for name in ("exp", "log", "sqrt", "abs", "sign", *_CIRCULAR)},
    ("", 1): ("add", ()),  # plain brackets
    ("ln", 1): ("log", ()),
    ("log2", 1): ("logarithm", (2.0,)),
    ("log10", 1): ("logarithm", (10.0,)),
    ("pow", 2): ("power", ()),
    ("min", 2): ("min", ()),
    ("max", 2): ("max", ()),
}


def _function(placeholder: str, *arguments: Formula) -> Formula:
    name, count = placeholder.removeprefix("_"), len(arguments)
    if name == "piecewise" and count % 2:
        return named(name, *arguments)
    if (name, count) == ("log", 2):
        return named("logarithm", *reversed(arguments))
    if (name, count) not in _FUNCTIONS:
        raise FormulaError(f"PEtab has no function {name!r} of {count} arguments")
    operation, first = _FUNCTIONS[name, count]
    return named(operation, *first, *arguments)


def _has_chain(text: str) -> bool:
    """Whether comparisons follow each other, as in `0 < a < 1`."""
    while inner := _BRACKETS.findall(text):
        if any(map(_CHAIN.search, inner)):
            return True
        text = _BRACKETS.sub("_", text)
    return bool(_CHAIN.search(text))


def _check_conditions(text: str, formula: Formula) -> None:
    """Refuse the two forms that are legal, but that PEtab's tools do not read as they look."""
    if _has_chain(text):
        raise FormulaError("join comparisons with `&&`, as in `0 < a && a < 1`")
    for own in calls_in(formula):
        if any(
            isinstance(c, Call) and c.operation not in (*LOGIC, *COMPARISONS, "if")
            for c in conditions_of(own)
        ):
            raise FormulaError("write each condition as a comparison, such as `a - 1 != 0`")


@lru_cache(maxsize=10_000)
def parsed(text: str) -> Formula:
    text, values = " ".join(text.replace("**", "^").replace("\N{MINUS SIGN}", "-").split()), list[Formula]()

    def placeholder(token: re.Match[str]) -> str:
        if (word := token[0]).endswith("("):
            return f" _{word}"
        values.append(word if word.isidentifier() else float(word))
        return f" _{len(values) - 1} "

    shown = _TOKEN.sub(placeholder, text)
    if foreign := _FOREIGN.search(shown):
        raise FormulaError(f"{foreign[0]!r} has no meaning in it")
    if (tree := libsbml.parseL3Formula(shown)) is None:
        raise FormulaError(f"an operator, an operand or a bracket is missing or out of place in {text!r}")
    formula = from_tree(tree, lambda name: values[int(name.removeprefix("_"))], _function)
    _check_conditions(text, formula)
    return formula
