"""An SBML file as one checked libSBML document, with its submodels flattened."""

import re
from functools import cache
from itertools import count
from pathlib import Path
from xml.parsers import expat

import libsbml

from pmprofile._formats.local import local_file, marked_encoding, refuse_size

#: libSBML reads by recursion, and crashes on elements that are nested some thousands deep.
_DEEPEST = 250
#: Submodels of submodels can double in number at each level.
_MOST_SUBMODELS = 1000
#: libSBML's numbers for faults of annotations and of notes, which have no bearing on the equations.
_HARMLESS = (*range(10400, 10500), *range(10800, 10900))
_PACKAGES = ("comp", "l3v2extendedmath")
_DECLARATION = re.compile(r"""<\?xml[^>]*?(?:encoding\s*=\s*["']([\w.-]+)[^>]*)?\?>""")


def _text(path: Path) -> str:
    """The file's text after its declaration, in which libSBML accepts only UTF-8."""
    content = path.read_bytes().lstrip()
    declared = _DECLARATION.match(content.decode("latin-1"))
    try:
        text = content.decode(marked_encoding(content) or (declared and declared[1]) or "utf-8").lstrip()
    except (LookupError, ValueError) as error:
        raise ValueError(f"{path} cannot be decoded: {error}. Save the model as SBML, in UTF-8.") from None
    return text[declared.end() :] if (declared := _DECLARATION.match(text)) else text


def _check_xml(path: Path, text: str) -> None:
    """It must be well formed, and declare no entity."""
    parser, depth = expat.ParserCreate(), 0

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
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(
            f"{path} is not well-formed XML: {error}. Save the model as SBML, in UTF-8."
        ) from None


def _refuse_errors(path: Path, document: libsbml.SBMLDocument) -> None:
    errors = map(document.getError, range(document.getNumErrors()))
    for error in errors:
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in _HARMLESS:
            cause = " ".join(error.getMessage().split())
            raise ValueError(f"{path}, near line {error.getLine()}: this is not valid SBML. {cause}")


def _parsed(path: Path) -> libsbml.SBMLDocument:
    _check_xml(path, text := _text(path))
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    _refuse_errors(path, document)
    if document.getModel() is None:
        raise ValueError(f"{path} holds no SBML model.")
    for index in range(document.getNumPlugins() if document.getLevel() > 2 else 0):
        # A package that is marked as required changes what the model means.
        name = document.getPlugin(index).getPackageName()
        if name not in _PACKAGES and document.getPackageRequired(name):
            raise NotImplementedError(f"{path}: the SBML package {name!r} is not supported.")
    return document


def _submodels(model: libsbml.Model) -> list[str]:
    """The id of the model that each one is a copy of."""
    comp = model.getPlugin("comp")
    return [] if comp is None else [own.getModelRef() for own in comp.getListOfSubmodels()]


def _uses(path: Path, document: libsbml.SBMLDocument, name: str) -> list[tuple[Path, str]]:
    """The file and the id of each model that the named one refers to. The main model needs no id."""
    comp, model = document.getPlugin("comp"), document.getModel()
    if comp and (external := comp.getExternalModelDefinition(name)):
        source = re.sub("^file:(?!//)", "", external.getSource())
        return [(local_file(source, path.parent, f"{path}: the model {name!r}"), external.getModelRef())]
    if name not in ("", model.getId()) and not (model := comp and comp.getModelDefinition(name)):
        raise ValueError(f"{path}: a submodel is a copy of the model {name!r}, which is not defined.")
    return [(path, own) for own in _submodels(model)]


def _flatten(path: Path, document: libsbml.SBMLDocument) -> None:
    """libSBML opens the other files itself, so they are all checked first."""
    parsed, waiting, numbers = cache(_parsed), _uses(path, document, ""), count(1)
    while waiting:
        refuse_size(next(numbers), _MOST_SUBMODELS, "submodels", path)
        file, name = waiting.pop()
        waiting += _uses(file, parsed(file), name)
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)  # it would refuse a model for its units or notes
    document.setLocationURI(f"file:{path.resolve().as_posix()}")
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        cause = " ".join(document.getErrorLog().toString().split())
        raise ValueError(f"{path}: libSBML cannot join its submodels into one model. {cause}")


def read_document(path: Path) -> libsbml.SBMLDocument:
    document = _parsed(path)
    if _submodels(document.getModel()):
        _flatten(path, document)
    return document
