"""Writing small PEtab problems, with their SBML models, for the tests."""

import libsbml
import yaml

import pmprofile as pmp


def _math(element, formula):
    element.setMath(libsbml.parseL3Formula(formula))


def sbml(
    *, compartments=None, species=None, parameters=None, reactions=(), rates=None, rules=None, initial=None,
    functions=None, events=(), change=None,
):  # fmt: skip
    """A model's text.

    A species is (compartment, value, *flags). A reaction is (stoichiometries, law, local parameters).
    An event is (trigger, assignments, options). `change` may edit the model at the end.
    """
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    for name, formula in (functions or {}).items():
        own = model.createFunctionDefinition()
        own.setId(name), _math(own, formula)
    for name, size in (compartments or {"cell": 1}).items():
        own = model.createCompartment()
        own.setId(name), own.setSize(size), own.setConstant(False)
    for name, (compartment, value, *flags) in (species or {}).items():
        own = model.createSpecies()
        own.setId(name), own.setCompartment(compartment), own.setConstant(False)
        own.setHasOnlySubstanceUnits("counted" in flags), own.setBoundaryCondition("boundary" in flags)
        (own.setInitialAmount if "amount" in flags else own.setInitialConcentration)(value)
    for name, value in (parameters or {}).items():
        own = model.createParameter()
        own.setId(name), own.setConstant(False), value is None or own.setValue(value)
    for index, (stoichiometries, law, *local) in enumerate(reactions):
        own = model.createReaction()
        own.setId(f"r{index}"), own.setReversible(False), _math(own.createKineticLaw(), law)
        for name, count in stoichiometries.items():
            reference = own.createProduct() if count > 0 else own.createReactant()
            reference.setSpecies(name), reference.setStoichiometry(abs(count)), reference.setConstant(True)
        for name, value in dict(*local).items():
            parameter = own.getKineticLaw().createLocalParameter()
            parameter.setId(name), parameter.setValue(value)
    for create, formulas in ((model.createRateRule, rates), (model.createAssignmentRule, rules)):
        for name, formula in (formulas or {}).items():
            own = create()
            own.setVariable(name), _math(own, formula)
    for name, formula in (initial or {}).items():
        own = model.createInitialAssignment()
        own.setSymbol(name), _math(own, formula)
    for condition, assignments, *options in events:
        own, options = model.createEvent(), dict(*options)
        own.setUseValuesFromTriggerTime(options.get("old_values", True))
        trigger = own.createTrigger()
        (
            trigger.setInitialValue(not options.get("at_start")),
            trigger.setPersistent(options.get("persistent", True)),
            _math(trigger, condition),
        )
        for name, formula in assignments.items():
            assignment = own.createEventAssignment()
            assignment.setVariable(name), _math(assignment, formula)
        for key, create in (("priority", own.createPriority), ("delay", own.createDelay)):
            if key in options:
                _math(create(), options[key])
    if change:
        change(model)
    return libsbml.writeSBMLToString(document)


def write(folder, model, version=1, **tables):
    """Write a problem and return its YAML file. A table is text with "|" for tabs."""
    folder.mkdir(exist_ok=True)
    (folder / "model.xml").write_text(model)
    for name, text in tables.items():
        rows = ["\t".join(cell.strip() for cell in line.split("|")) for line in text.strip().splitlines()]
        (folder / f"{name}s.tsv").write_text("\n".join(rows) + "\n")
    files = {f"{name}_files": [f"{name}s.tsv"] for name in tables}
    if version == 1:
        content = {
            "parameter_file": files.pop("parameter_files")[0],
            "problems": [files | {"sbml_files": ["model.xml"]}],
        }
    else:
        content = files | {"model_files": {"m": {"language": "sbml", "location": "model.xml"}}}
    (folder / "problem.yaml").write_text(
        yaml.dump({"format_version": 1 if version == 1 else "2.0.0", **content})
    )
    return folder / "problem.yaml"


def at_start(model, graph):
    """The value of a graph of the model's value variables at its initial point."""
    return model.compile_fn(graph, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore")(
        model.initial_point()
    )


def observing(*rows):
    """The tables of format 2 that measure each (formula, experiment, time)."""
    names = {formula: f"y{i}" for i, formula in enumerate(dict.fromkeys(row[0] for row in rows))}
    return {
        "observable": "observableId | observableFormula | noiseFormula\n"
        + "\n".join(f"{name} | {formula} | 1" for formula, name in names.items()),
        "measurement": "observableId | experimentId | time | measurement\n"
        + "\n".join(f"{names[formula]} | {experiment} | {time} | 1" for formula, experiment, time in rows),
    }


ONE_RATE = "parameterId | lowerBound | upperBound | nominalValue | estimate \n k | 0 | 5 | 0.5 | true"


def simulated(path, **values):
    return pmp.petab_tables(values, model=pmp.from_petab(path))[1].simulation.to_numpy()
