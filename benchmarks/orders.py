"""The spline's error at the paper's wrong parameters: its figure 2, and the orders of theorem 3.1."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pmprofile as pmp
from benchmarks.oscillators import PAPER_GUESS, SYSTEMS
from benchmarks.running import run, show

SYSTEM = SYSTEMS["FitzHugh-Nagumo, V and R"]
VALUES = [*PAPER_GUESS.values(), 1.0, -1.0]
GRID = np.linspace(0, 20, 4001)


def error(lam, knots):
    """x-hat minus the solution, by time and state, for the paper's criterion and penalty."""
    with pm.Model():
        ode = pmp.ProfiledODE(
            "x",
            lambda t, x, p: dict(zip("VR", SYSTEM.rhs((x.V, x.R), t, (p.a, p.b, p.c)), strict=True)),
            params=PAPER_GUESS,
            initial={"V": VALUES[3], "R": VALUES[4]},
            observations=[
                pmp.Loss(f"{k}_loss", lambda y, t, x, p, k=k: (y - x[k]) ** 2, times=SYSTEM.times, observed=y)
                for k, y in zip("VR", SYSTEM.simulate(0).T, strict=True)
            ],
            lam=lam,
            knots=knots,
            weights=1,
        )
    return ode.at(GRID).eval(mode="FAST_COMPILE") - SYSTEM.path(VALUES, GRID, tolerance=1e-13)


def orders(lams=(1e3, 1e4, 1e5), meshes=(400, 800, 1600), executor=None):
    """The largest error along each, and its order between neighbours."""
    tables = {}
    for name, jobs, steps in (
        ("λ", [(lam, 3200) for lam in lams], np.array(lams)),
        ("knot spacing", [(np.inf, knots) for knots in meshes], 20 / np.array(meshes)),
    ):
        errors = [np.abs(own).max() for own in run(error, jobs, executor)]
        slopes = np.diff(np.log(errors), prepend=np.nan) / np.diff(np.log(steps), prepend=np.nan)
        tables[name] = pd.DataFrame({"largest error": errors, "order": slopes}, pd.Index(steps, name=name))
    return tables


def figure_2(path, lams=(1e-2, 1, 1e2, 1e4, 1e6, 1e8)):
    figure, axes = plt.subplots(2, 3, figsize=(10, 4.6), sharex=True, layout="constrained")
    for axis, lam in zip(axes.flat, lams, strict=True):
        axis.plot(GRID, error(lam, 400), linewidth=0.8, label=["V", "R"])
        axis.set_title(f"λ = {lam:g}", fontsize="medium")
    axes[0, 0].legend()
    figure.supxlabel("time")
    figure.supylabel("spline minus solution")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    figure_2(Path(__file__).parents[1] / "docs" / "figures" / "spline_error.png")
    for name, table in orders((1e3, 1e4, 1e5, 1e6), (400, 800, 1600, 3200)).items():
        show(f"Error against {name}", table)
