"""Fitting and sampling models of real data, in CPU seconds. Give the folder that holds their files."""

import argparse
import warnings
from functools import partial

import arviz as az
import numpy as np
import nutpie
import pandas as pd

import pmprofile as pmp
from benchmarks import real_models
from benchmarks.running import hardware, show, silent_fit, timed
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._posterior.chart import Chart
from pmprofile._posterior.density import density_of

#: The two forms of a model are compared at this many posterior draws.
POINTS = 20
SEEDS = 3


def efficiency(tree, model, seconds):
    draws, stats = tree["posterior"].to_dataset()[[v.name for v in model.free_RVs]], tree["sample_stats"]
    bulk, tail = (float(az.ess(draws, method=m).to_dataarray().min()) for m in ("bulk", "tail"))
    return {
        "CPU seconds": seconds,
        "gradients for a draw": float(stats["n_steps"].mean()),
        "smallest bulk ESS": bulk,
        "smallest tail ESS": tail,
        "bulk ESS per CPU second": bulk / seconds,
        "gradients for an effective draw": float(stats["n_steps"].sum()) / bulk,
        "largest R-hat": float(az.rhat(draws).to_dataarray().max()),
        "divergences": int(stats["diverging"].sum()),
    }


def largest_difference(model, closed_form, tree):
    """Between the log density that was sampled and the closed form's, at some of the draws."""
    coordinates, logp = Coordinates.of(model), closed_form.compile_logp(mode="FAST_COMPILE")
    chart, differences = Chart.identity(density_of(coordinates), coordinates.size), []
    for index in range(POINTS):
        draw = tree["posterior"].isel(chain=0, draw=index)
        z = coordinates.start({v.name: draw[v.name].to_numpy() for v in model.free_RVs})[0]
        parts = zip(model.value_vars, coordinates.slices, coordinates.shapes, strict=True)
        point = {variable.name: z[own].reshape(shape) for variable, own, shape in parts}
        differences.append(chart.at(z[None])[0][0] - logp(point))
    return np.abs(differences).max()


def against_closed_form(name, build, **options):
    """Each has its own defaults, and is timed from its model to its draws. pmprofile's time includes a fit.

    PyMC compiles in every call, so the closed form is also timed without that. One chain that sticks can cost
    nine tenths of the smallest ESS, so each figure is the median over `SEEDS` runs.
    """
    closed_form, runs = build(closed_form=True), []
    nutpie.compile_pymc_model(build(closed_form=True))  # fills the cache on disk
    compiled, compiling = timed(nutpie.compile_pymc_model, closed_form)
    shared = {key: options[key] for key in ("draws", "chains", "cores")}
    for seed in options["random_seed"] + np.arange(SEEDS):
        model = build()
        tree, seconds = timed(pmp.sample, model=model, **options | {"random_seed": int(seed)})
        theirs, alone = timed(nutpie.sample, compiled, seed=int(seed), progress_bar=False, **shared)
        rows = {
            "pmp.sample": efficiency(tree, model, seconds),
            "closed form": efficiency(theirs, closed_form, compiling + alone),
            "closed form, chains alone": efficiency(theirs, closed_form, alone),
        }
        runs.append(pd.DataFrame(rows).rename_axis("measure"))
    print(
        f"\n{name}'s two log densities differ by at most {largest_difference(model, closed_form, tree):.2g}"
    )
    show(name, pd.concat(runs).groupby("measure", sort=False).median())


def report_phenobarbital(folder, **options):
    against_closed_form("Phenobarbital", real_models.phenobarbital, **options)


def report_warfarin(folder, **options):
    against_closed_form("Warfarin", partial(real_models.warfarin, folder), **options)


def report_swiss(folder, **options):
    model = real_models.swiss(folder)
    fit, seconds = timed(silent_fit, model, priors=True)
    print(f"\nThe Swiss fit takes {seconds:.1f} CPU seconds; converged: {fit.converged}")
    tree, seconds = timed(pmp.sample, fit, **options)
    show(
        "Swiss reports", pd.Series(efficiency(tree, model, seconds), name="pmp.sample").rename_axis("measure")
    )


def report_theophylline(folder, **options):
    model = real_models.theophylline()
    tree, seconds = timed(pmp.sample, model=model, **options)
    show(
        "Theophylline", pd.Series(efficiency(tree, model, seconds), name="pmp.sample").rename_axis("measure")
    )


REPORTS = {
    "phenobarbital": report_phenobarbital,
    "warfarin": report_warfarin,
    "swiss": report_swiss,
    "theophylline": report_theophylline,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with warfarin.csv and swiss_covid.csv")
    parser.add_argument("parts", nargs="*", help=f"any of {list(REPORTS)}; by default all")
    parser.add_argument("--draws", type=int, default=1000, help="for each of four chains")
    parser.add_argument("--cores", type=int, default=2)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    for part in given.parts or REPORTS:
        REPORTS[part](given.folder, draws=given.draws, chains=4, cores=given.cores, random_seed=1, quiet=True)
