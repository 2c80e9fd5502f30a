"""Writes two large PEtab problems, for `python -m benchmarks.petab_problems loading FOLDER`.

    python -m benchmarks.petab_large FOLDER

`states` is a signalling network of 130 species. `data` has 70 parameters, most of which belong to one of 19
conditions, and 27,000 measurements. The measurements are random numbers, which will do for timing.
"""

import sys
from pathlib import Path

import numpy as np

from tests.formats.petab_files import sbml, write


def table(header, rows):
    return "\n".join([header, *("|".join(map(str, row)) for row in rows)])


def parameter_table(values):
    header = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
    return table(header, ((name, "log10", 1e-3, 1e3, value, 1) for name, value in values.items()))


def many_states(folder, rng, n_states=130, n_reactions=360, n_free=120, n_conditions=8):
    """Conversions, catalysed and saturating ones, and bindings, between random species."""
    rates = {f"k{i}": 10 ** rng.uniform(-2, 0.5) for i in range(n_reactions)}
    reactions = []
    for i, k in enumerate(rates):
        own = (i + np.r_[0, rng.choice(np.arange(1, n_states), 2, replace=False)]) % n_states
        a, b, c = (f"s{j}" for j in own)
        reactions += [
            [({a: -1, b: 1}, f"cell * {k} * {a}")],
            [({a: -1, b: 1}, f"cell * {k} * {a} * {c} * dose")],
            [({a: -1, b: 1}, f"cell * {k} * {c} * {a}^2 / (K + {a}^2)")],
            [({a: -1, b: -1, c: 1}, f"cell * ({k} * {a} * {b} - 0.3 * {c})")],
        ][i % 4]
    species = {f"s{i}": ("cell", rng.uniform(0.1, 2)) for i in range(n_states)}
    observables = [(f"y{i}", f"scale{i} * (s{i} + s{i + 50})", "sd") for i in range(12)]
    free = dict(list(rates.items())[:n_free]) | {f"scale{i}": 1 for i in range(12)} | {"sd": 0.5}
    rows = [
        (name, f"c{c}", time, rng.uniform(1, 3))
        for name, *_ in observables
        for c in range(n_conditions)
        for time in (1, 2, 5, 10, 30)
    ]
    write(
        folder,
        sbml(species=species, parameters=rates | {"K": 0.5, "dose": 1}, reactions=reactions),
        parameter=parameter_table(free),
        condition=table("conditionId|dose", ((f"c{c}", c / 2) for c in range(n_conditions))),
        observable=table("observableId|observableFormula|noiseFormula", observables),
        measurement=table("observableId|simulationConditionId|time|measurement", rows),
    )


def many_data(folder, rng, n_conditions=19, n_times=711):
    """Bacteria that grow after a lag, and make a pigment."""
    model = sbml(
        species={"cells": ("cell", 0), "food": ("cell", 10), "between": ("cell", 0), "pigment": ("cell", 0)},
        parameters=dict.fromkeys(["seed", "lag", "growth", "most", "making", "pairing", "loss"], 1),
        initial={"cells": "seed"},
        reactions=[
            ({"cells": 1}, "growth * cells * (most - cells) * piecewise(0, time < lag, 1)"),
            ({"food": -1, "between": 1}, "making * cells * food"),
            ({"between": -2, "pigment": 1}, "pairing * between^2"),
            ({"pigment": -1}, "loss * pigment"),
        ],
    )
    conditions = [
        (f"c{c}", f"lag{c}", f"growth{c}", f"most{c}", f"making{c % 5}", f"pairing{c % 4}")
        for c in range(n_conditions)
    ]
    free = {name: rng.uniform(0.2, 1) for row in conditions for name in row[1:]}
    rows = [
        (name, f"c{c}", time, rng.uniform(0, 1), f"sd_{name}")
        for c in range(n_conditions)
        for name in ("density", "colour")
        for time in np.arange(n_times) / 24
    ]
    observables = [("density", "cells"), ("colour", "pigment")]
    write(
        folder,
        model,
        parameter=parameter_table(free | {"seed": 0.02, "loss": 0.1, "sd_density": 0.3, "sd_colour": 0.3}),
        condition=table("conditionId|lag|growth|most|making|pairing", conditions),
        observable=table(
            "observableId|observableFormula|noiseFormula",
            ((name, state, f"noiseParameter1_{name}") for name, state in observables),
        ),
        measurement=table("observableId|simulationConditionId|time|measurement|noiseParameters", rows),
    )


if __name__ == "__main__":
    root = Path(sys.argv[1])
    root.mkdir(parents=True, exist_ok=True)
    many_states(root / "states", np.random.default_rng(0))
    many_data(root / "data", np.random.default_rng(0))
