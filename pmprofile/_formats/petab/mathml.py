"""An SBML file's document and its formulas, through libSBML and sbmlmath."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml
import sbmlmath
from lxml import etree

from pmprofile._formats.petab.formulas import TIME, Formula, FormulaError, from_sympy, named, replaced

#: libSBML reads by recursion, and crashes on elements that are nested some thousands deep.
_DEEPEST = 250
_REFUSED = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
_KEPT_FROM_SYMPY = (
    libsbml.AST_FUNCTION_PIECEWISE, libsbml.AST_FUNCTION_REM, libsbml.AST_FUNCTION_QUOTIENT,
    libsbml.AST_FUNCTION_MIN, libsbml.AST_FUNCTION_MAX, libsbml.AST_LOGICAL_IMPLIES,
)  # fmt: skip
#: Marks the calls that `_prepare` has renamed. No id can contain it.
_MARK = "mathml."


def _checked_xml(path: Path) -> str:
    """The file's text, once it is known to be well formed and to declare no entity."""
    content, parser, depth = path.read_bytes().lstrip(), expat.ParserCreate(), 0

    def refuse(cause: str) -> None:
        raise ValueError(f"{path}, line {parser.CurrentLineNumber}: {cause}")

    def nest(step: int) -> None:
        nonlocal depth
        if (depth := depth + step) > _DEEPEST:
            refuse(f"elements are nested more than {_DEEPEST} deep, which is the limit.")

    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "a DOCTYPE can declare XML entities, which are never expanded. SBML needs none: remove it."
    )
    parser.StartElementHandler, parser.EndElementHandler = lambda *_: nest(1), lambda *_: nest(-1)
    try:
        parser.Parse(content, True)
        return etree.tostring(etree.fromstring(content), encoding="unicode")
    except (expat.ExpatError, etree.XMLSyntaxError, LookupError, ValueError) as error:
        if str(error).startswith(str(path)):
            raise
        raise ValueError(
            f"{path} is not well-formed XML: {error}. Save the model as SBML, in UTF-8."
        ) from None


def read_document(path: Path) -> Any:
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{_checked_xml(path)}')
    for error in map(document.getError, range(document.getNumErrors())):
        # Notes and annotations have no bearing on the equations.
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() // 100 not in (104, 108):
            cause = " ".join(error.getMessage().split())
            raise ValueError(f"{path}, near line {error.getLine()}: this is not valid SBML. {cause}")
    if document.getModel() is None:
        raise ValueError(f"{path} holds no SBML model.")
    return document


def _prepare(root: Any) -> None:
    """Refuse what is not supported, and turn all logic into calls that SymPy will leave alone.

    sbmlmath takes a condition that is a number or a function's result to be always true, and gives
    `rem` the sign of the divisor.
    """
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if node.getType() in _REFUSED:
            raise FormulaError(f"SBML's `{_REFUSED[node.getType()]}` is not supported")
        if node.isLogical() or node.isRelational() or node.getType() in _KEPT_FROM_SYMPY:
            name = node.getName()
            node.setType(libsbml.AST_FUNCTION)
            node.setName(_MARK + name)
        elif node.getType() == libsbml.AST_NAME_TIME:
            node.setName("time")  # it may have none
        elif node.getType() == libsbml.AST_REAL_E:  # sbmlmath would make 1.1e1 a little more than 11
            node.setValue(node.getReal())
        waiting += map(node.getChild, range(node.getNumChildren()))


class MathReader:
    """Reads the formulas of one model, with its function definitions written out.

    `aliases` gives the name that PEtab's tables have for an id.
    """

    def __init__(self, model: Any, aliases: Mapping[str, str]) -> None:
        self._model, self._aliases = model, aliases
        self._namespaces = libsbml.SBMLNamespaces(3, 2)
        self._parser = sbmlmath.SBMLMathMLParser(ignore_units=True, floats_as_rationals=False)
        self._bodies: dict[str, Formula | None] = {}

    def name(self, id_: str) -> str:
        return self._aliases.get(id_, id_)

    def __call__(self, math: Any, local: Mapping[str, Formula] | None = None) -> Formula:
        """`local` has the ids that hide those of the model."""
        if math is None or not math.isWellFormedASTNode():
            raise FormulaError("the formula is missing, or an operation has the wrong number of arguments")
        _prepare(math := math.deepCopy())
        try:
            expression = self._parser.parse_str(
                libsbml.writeMathMLWithNamespaceToString(math, self._namespaces)
            )
        except (ValueError, NotImplementedError, etree.XMLSyntaxError) as error:
            raise FormulaError(f"the formula cannot be read ({error.__cause__ or error})") from None

        def symbol(own: Any) -> Formula:
            if isinstance(own, sbmlmath.CSymbol):
                return TIME if isinstance(own, sbmlmath.TimeSymbol) else float(own)
            return (local or {}).get(own.name, self.name(own.name))

        return from_sympy(expression, symbol, self._call)

    def _call(self, name: str, *arguments: Formula) -> Formula:
        if name.startswith(_MARK):
            return named(name.removeprefix(_MARK), *arguments)
        definition = self._model.getFunctionDefinition(name)
        if definition is None or definition.getNumArguments() != len(arguments):
            raise FormulaError(f"no function {name!r} of {len(arguments)} arguments is defined")
        slots = [f"<argument {i}>" for i in range(len(arguments))]
        if name not in self._bodies:
            self._bodies[name] = None
            local = {definition.getArgument(i).getName(): slot for i, slot in enumerate(slots)}
            self._bodies[name] = self(definition.getBody(), local)
        if (body := self._bodies[name]) is None:
            raise FormulaError(f"the function {name!r} calls itself")
        return replaced(body, dict(zip(slots, arguments, strict=True)))
