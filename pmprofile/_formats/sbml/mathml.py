"""libSBML's syntax trees as formulas."""

import math
from collections.abc import Callable, Mapping

import libsbml

from pmprofile._formats.formulas import TIME, Formula, FormulaError, UnsupportedError, named

_CONSTANTS: dict[int, Formula] = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
}
#: The operations that go by another name here, or whose name in a file is free.
_OPERATIONS = {
    libsbml.AST_PLUS: "add",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "multiply",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
    libsbml.AST_FUNCTION_CEILING: "ceil",
    libsbml.AST_FUNCTION_LN: "log",
    libsbml.AST_FUNCTION_LOG: "logarithm",
}
#: SBML's own functions. No id can be spelt like these.
_DELAY, _RATE_OF = "<delay>", "<rateOf>"
_SYMBOLS = {libsbml.AST_FUNCTION_DELAY: _DELAY, libsbml.AST_FUNCTION_RATE_OF: _RATE_OF}


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The children, with a sum or a product taken whole: libSBML nests those two at a time."""
    kind, later = node.getType(), list[libsbml.ASTNode]()
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if kind not in (libsbml.AST_PLUS, libsbml.AST_TIMES) or not children or children[0].getType() != kind:
            return children + later[::-1]
        node, later = children[0], later + children[:0:-1]


def from_tree(
    node: libsbml.ASTNode, value_of: Callable[[str], Formula], function: Callable[..., Formula]
) -> Formula:
    """`value_of` translates a name, and `function` the name and the arguments of a function of the file's."""
    kind = node.getType()
    if kind == libsbml.AST_NAME:
        return value_of(node.getName())
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
        return float(node.getInteger() if node.isInteger() else node.getReal())
    arguments = [from_tree(child, value_of, function) for child in _operands(node)]
    if kind == libsbml.AST_FUNCTION or kind in _SYMBOLS:
        return function(_SYMBOLS.get(kind, node.getName()), *arguments)
    return named(_OPERATIONS.get(kind, node.getName()), *arguments)


class MathReader:
    """Reads the formulas of one model, with its function definitions written out.

    `aliases` gives the name that PEtab's tables have for an id.
    """

    def __init__(self, model: libsbml.Model, aliases: Mapping[str, str]) -> None:
        self._model, self._aliases = model, aliases
        self._results: dict[tuple[str, tuple[Formula, ...]], Formula] = {}
        self._open: set[str] = set()
        #: For each name that `rateOf` was applied to, the name that stands for the result.
        self.derivatives: dict[str, str] = {}

    def name(self, id_: str) -> str:
        return self._aliases.get(id_, id_)

    def __call__(self, tree: libsbml.ASTNode | None, local: Mapping[str, Formula]) -> Formula:
        """`local` has the ids that hide those of the model."""
        if tree is None or not tree.isWellFormedASTNode():
            raise FormulaError("the formula is missing, or an operation has the wrong number of arguments")
        return from_tree(tree, lambda id_: local.get(id_, self.name(id_)), self._call)

    def _call(self, name: str, *arguments: Formula) -> Formula:
        if name == _DELAY:
            raise UnsupportedError("SBML's `delay` is not supported")
        if name == _RATE_OF:
            if not isinstance(target := arguments[0], str) or target == TIME:
                raise FormulaError("`rateOf` takes the id of a species, a parameter or a compartment")
            return self.derivatives.setdefault(target, f"rateOf({target})")
        if (name, arguments) not in self._results:
            self._results[name, arguments] = self._defined(name, arguments)
        return self._results[name, arguments]

    def _defined(self, name: str, arguments: tuple[Formula, ...]) -> Formula:
        definition = self._model.getFunctionDefinition(name)
        if definition is None or definition.getNumArguments() != len(arguments):
            raise FormulaError(f"no function {name!r} of {len(arguments)} arguments is defined")
        if name in self._open:
            raise FormulaError(f"the function {name!r} calls itself")
        self._open.add(name)
        local = {definition.getArgument(i).getName(): value for i, value in enumerate(arguments)}
        result = self(definition.getBody(), local)
        self._open.remove(name)
        return result
