"""Lotka-Volterra on the Hudson's Bay lynx and hare: a fit, its posterior, its misfit, and the remedy."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pmprofile as pmp
from pmprofile._graph.tracing import Namespace
from pmprofile._numerics.expected import expect_kernels, expect_noise
from pmprofile._types import Tensor
from pmprofile._warnings import ignoring

#: The forecast reaches this far, which is about one cycle past the data.
_YEARS = np.linspace(1900, 1930, 241)
_CUBIC = 4


def lotka_volterra(t: Tensor, x: Namespace, p: Namespace) -> dict[str, Tensor]:
    return {"hare": (p.alpha - p.beta * x.lynx) * x.hare, "lynx": (p.delta * x.hare - p.gamma) * x.lynx}


def lynx_hare_model(**options: object) -> pm.Model:
    """With the priors of posteriordb's hudson_lynx_hare. `options` go to `ProfiledODE`."""
    data = pmp.example_data("lynx_hare")
    priors = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}

    def pelts(state: str) -> pmp.Observed:
        return pmp.Observed(
            f"{state}_pelts",
            pm.LogNormal,
            mu=lambda t, x, p: pt.log(x[state]),
            sigma=pm.LogNormal(f"sigma_{state}", -1, 1),
            times=data.year,
            observed=data[state],
        )

    with pm.Model() as model:
        pmp.ProfiledODE(
            "population",
            lotka_volterra,
            params={name: pm.TruncatedNormal(name, *prior, lower=0) for name, prior in priors.items()},
            initial={name: pm.LogNormal(f"{name}0", np.log(10), 1) for name in ("hare", "lynx")},
            observations=[pelts("hare"), pelts("lynx")],
            **options,  # type: ignore[arg-type]
        )
    return model


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m pmprofile", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the figures")
    parser.add_argument("--draws", type=int, default=1000, help="for each of four chains")
    options = parser.parse_args(arguments)
    if options.draws < 1:
        parser.error("--draws must be positive")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot use {options.output} as the folder for the figures: {error.strerror}")
    expect_kernels(_CUBIC, noisy=False)
    expect_noise()
    model, sampling = lynx_hare_model(), {"draws": options.draws, "random_seed": 1}
    with ignoring(pmp.ProfilingWarning):  # the notes are printed with their fits
        fit = pmp.fit(model)
    draws = pmp.sample(fit, progressbar=False, **sampling)["posterior"].to_dataset().to_dataframe()
    posterior = {
        "mean": draws.mean(),
        "sd": draws.std(),
        "lower": draws.quantile(0.025),
        "upper": draws.quantile(0.975),
    }
    table = pd.concat({"maximum likelihood": fit.summary(), "posterior": pd.DataFrame(posterior)}, axis=1)
    print(f"\nLynx and hare, 1900-1920, with 95% intervals (λ = {fit.lam:g})")
    print(table.to_string(float_format="{:.4g}".format), *map(fill, fit.notes), sep="\n", end="\n\n")
    report = pmp.compare(fit, **sampling)
    print(f"\nAcross λ\n{report}\n")
    with ignoring(pmp.ProfilingWarning):
        noisy = pmp.fit(pmp.add_noise(model, ["lynx"], relative=True))
    figures = {
        "lynx_hare.png": pmp.plot_trajectory(noisy, _YEARS),
        "lynx_hare_lambda.png": pmp.plot_comparison(report),
    }
    for name, figure in figures.items():
        figure.savefig(options.output / name, dpi=110)
        print(f"Saved {options.output / name}")
    print(f"\nThe remedy: pmp.fit(pmp.add_noise(model, ['lynx'], relative=True))\n{noisy}")
    print(f"Noise in the dynamics lowers the AIC from {fit.aic:.1f} to {noisy.aic:.1f}.")
