"""Marginal fits: their accuracy and speed, their standard errors, and the coverage of their intervals.

python -m benchmarks.population [fits] [posterior] [large] [coverage] [sampling] [nlmixr2] [--only NAME ...]

`--data` is a folder with remifentanil.csv, mavoglurant.csv and warfarin_pkpd.csv (see `population_models`).
Studies whose file is missing are left out. The peer needs an `--rscript` that has nlmixr2est, which
conda-forge has as r-nlmixr2est.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from arviz_stats import ess
from scipy import stats

import pmprofile as pmp
from benchmarks import population_models as models
from benchmarks.population_models import DOSES, PHENOBARBITAL, SAMPLES, effects_of
from benchmarks.problems import population
from benchmarks.running import hardware, show, silent_fit, timed

TRUTH = pd.Series({"log_Cl": -5.17, "log_V": 0.37, "sd_Cl": 0.45, "sd_V": 0.45, "sigma": 2.8})
_SDS = np.exp([-0.96, -0.90, -0.20, -1.485, -0.617, -0.31, -2.203])
#: The log-likelihood, estimates and standard errors of the integral over the closed forms: by a fine grid,
#: and for remifentanil by importance sampling around Metropolis draws.
EXACT = {
    "theophylline": (
        -177.74,
        {"log_ke": -2.4591, "log_ka": 0.4809, "log_Cl": -3.2268,
         "sd_ka": 0.659, "sd_Cl": 0.168, "sigma": 0.708},
        [0.051, 0.199, 0.059],
    ),
    "phenobarbital": (
        -504.13,
        {"log_Cl": -5.1738, "log_V": 0.3659, "sd_Cl": 0.466, "sd_V": 0.448, "sigma": 2.792},
        [0.088, 0.061],
    ),
    "remifentanil": (
        -3538.1,
        dict(zip(
            [f"{kind}_{name}" for kind in ("log", "sd") for name in ("V1", "V2", "V3", "Cl", "Q2", "Q3")]
            + ["sigma"],
            [1.515, 2.15, 1.45, 0.901, 0.60, -2.40, *_SDS], strict=True,
        )),
        [0.055, 0.053, 0.16, 0.028, 0.072, 0.123, *_SDS * [0.111, 0.095, 0.138, 0.089, 0.098, 0.124, 0.018]],
    ),
}  # fmt: skip


def studies(folder):
    """By name, a function that makes the model."""
    found = {
        "theophylline": models.theophylline,
        "phenobarbital": models.phenobarbital,
        "censored": lambda: models.theophylline(limit=2.0),
    }
    for name, file, make in [
        ("remifentanil", "remifentanil", models.remifentanil),
        ("remifentanil-far", "remifentanil", lambda table: models.remifentanil(table, [1, 1, 1, 1, 1, 0.5])),
        ("mavoglurant", "mavoglurant", models.mavoglurant),
        ("warfarin", "warfarin_pkpd", models.warfarin),
    ]:
        if folder and (path := folder / f"{file}.csv").exists():
            found[name] = lambda make=make, path=path: make(pd.read_csv(path))
    return found


def measured(model, effects, repeats):
    """The fit, and its row of a table. The first fit of a model also writes its code."""
    (fit, first), *others = (timed(silent_fit, model, marginalize=effects) for _ in range(1 + repeats))
    row = {
        "first": first,
        "again": min((own[1] for own in others), default=np.nan),
        "converged": fit.converged,
    }
    return fit, row | {"loglik": f"{fit.loglik:.2f}", "its error": fit.monte_carlo_error}


def fits(chosen, repeats):
    rows = {}
    for name, make in chosen.items():
        fit, rows[name] = measured(model := make(), effects_of(model), repeats)
        if exact := EXACT.get(name.removesuffix("-far")):
            table = fit.summary().loc[list(exact[1])]
            rows[name] |= {
                "off": fit.loglik - exact[0],
                "estimates off, in se": ((table["estimate"] - pd.Series(exact[1])) / table["se"]).abs().max(),
                "se off, as a share": (table["se"][: len(exact[2])] / exact[2] - 1).abs().max(),
            }
    show("Marginal fits, in CPU seconds", pd.DataFrame.from_dict(rows, orient="index"))


def posterior(chosen, draws):
    """Standard errors beside the posterior's sds, which they should match where that is near normal."""
    for name, make in chosen.items():
        fit = silent_fit(model := make(), marginalize=effects_of(model))
        found = pmp.sample(fit, draws=draws, tune=draws // 2, chains=2, cores=1, random_seed=0, quiet=True)
        table, found = fit.summary()[["estimate", "se"]], found["posterior"].to_dataset()
        table["se / sd"] = table["se"] / [float(found[row].std()) for row in table.index]
        table["skew"] = [stats.skew(found[row].to_numpy().ravel()) for row in table.index]
        table["ESS"] = [float(ess(found[[row]])[row]) for row in table.index]
        show(name, table)


def large(repeats):
    """An oral dose with saturable elimination. Memory is the process's peak so far."""
    rows = {}
    for count in (200, 2000):
        rows[count] = measured(population(count).profiled()[0], ["effect"], repeats)[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        rows[count]["peak MB"] = peak / (2**20 if sys.platform == "darwin" else 2**10)
    show("Many subjects, in CPU seconds", pd.DataFrame.from_dict(rows, orient="index"))


def closed_form(Cl, V, xp):
    """Each concentration, as a sum over the doses before it."""
    pairs = SAMPLES.assign(row=range(len(SAMPLES))).merge(DOSES, on="Subject", suffixes=("", "_dose"))
    pairs = pairs[pairs.time_dose < pairs.time]
    who, row = pairs.Subject.to_numpy() - 1, pairs.row.to_numpy()
    terms = pairs.dose_dose.to_numpy() * xp.exp(-(Cl / V)[who] * (pairs.time - pairs.time_dose).to_numpy())
    sums = np.bincount(row, terms) if xp is np else pt.zeros(len(SAMPLES))[row].inc(terms)
    return sums / V[SAMPLES.Subject.to_numpy() - 1]


def coverage(count):
    """New studies of the phenobarbital design. Wald's interval is `summary`'s at a lower probability."""
    model, hits, failures = models.phenobarbital(), [], 0
    levels = {"default": 0.95, "Wald": 2 * stats.t.cdf(stats.norm.ppf(0.975) * np.sqrt(58 / 59), 58) - 1}
    for seed in range(count):
        rng = np.random.default_rng(seed)
        Cl, V = (rng.lognormal(TRUTH[f"log_{k}"], TRUTH[f"sd_{k}"], 59) for k in ("Cl", "V"))
        pm.set_data({"conc": rng.normal(closed_form(Cl, V, np), TRUTH["sigma"])}, model=model)
        fit = silent_fit(model, marginalize=effects_of(model))
        tables = {name: fit.summary(level).loc[TRUTH.index] for name, level in levels.items()}
        hits.append(
            pd.DataFrame(
                {k: TRUTH.between(own["lower"], own["upper"]) & fit.converged for k, own in tables.items()}
            )
        )
        failures += not fit.converged
    title = f"Coverage of 95% intervals in {count} studies; {failures} did not converge, and count as misses"
    show(title, sum(own.astype(int) for own in hits) / count)


def sampling():
    """Each is timed with its warm-up, once with compiling and once without. pmprofile's includes a fit."""
    model = models.phenobarbital()
    with pm.Model(coords={"subject": PHENOBARBITAL.Subject.unique()}) as plain:
        Cl, V, sigma = models.phenobarbital_variables()
        pm.Normal("y", closed_form(Cl, V, pt), sigma, observed=SAMPLES.conc)
    compiled = cache(lambda: nutpie.compile_pymc_model(plain))
    samplers = {
        "pmprofile": lambda draws: pmp.sample(model=model, draws=draws, cores=1, random_seed=0, quiet=True),
        "closed form": lambda draws: nutpie.sample(
            compiled(), draws=draws, chains=4, cores=1, seed=0, progress_bar=False
        ),
    }
    rows = {}
    for name, sampler in samplers.items():
        first = timed(lambda: sampler(1000))[1]  # noqa: B023
        tree, seconds = timed(lambda: sampler(1000))  # noqa: B023
        least = min(float(own.min()) for own in ess(tree["posterior"].to_dataset()).values())
        rows[name] = {
            "with compiling": first,
            "CPU seconds": seconds,
            "least ESS": least,
            "per second": least / seconds,
        }
    show("Phenobarbital, 4 chains of 1,000 draws", pd.DataFrame.from_dict(rows, orient="index"))


_FOCEI = """
suppressMessages(library(nlmixr2est))
rxode2::setRxThreads(1)
study <- function() {{
  ini({{ {means}; {effects}; noise <- {noise} }})
  model({{ {constants}; {equations} }})
}}
used <- system.time(fit <- nlmixr2(study, read.csv("{path}"), "focei", foceiControl(print = 0)))
cat("\\nRESULT", sum(used[-3]), fit$time$optimize, logLik(fit), "\\n")
"""
_ONE = "d/dt(A1) <- -Cl * A1 / V; level <- A1 / V; level ~ add(noise)"
_THREE = (
    "fast <- Q2 * (A1 / V1 - A2 / V2); slow <- Q3 * (A1 / V1 - A3 / V3); "
    "d/dt(A1) <- -Cl * A1 / V1 - fast - slow; "
    "d/dt(A2) <- fast; d/dt(A3) <- slow; level <- A1 / V1; level ~ prop(noise)"
)


def records(doses, samples):
    """A NONMEM table, in which a sample comes before a dose at its time."""
    table = pd.concat([samples.assign(EVID=0, AMT=0), doses.assign(EVID=1, DV=0)]).fillna(0)
    return table.sort_values(["ID", "TIME", "EVID"])


def nlmixr2(chosen, folder, rscript):
    """FOCEI on the same ODEs from the same typical values, with its compiling and standard errors."""
    peers, rows = {}, {}
    if "phenobarbital" in chosen:
        doses = DOSES[["Subject", "time", "dose"]].set_axis(["ID", "TIME", "AMT"], axis=1)
        samples = SAMPLES[["Subject", "time", "conc"]].set_axis(["ID", "TIME", "DV"], axis=1)
        peers["phenobarbital"] = records(doses, samples), {"Cl": -4, "V": 0}, 5, _ONE
    if "remifentanil" in chosen:
        table = (
            pd.read_csv(folder / "remifentanil.csv").rename(columns=str.upper).rename(columns={"CONC": "DV"})
        )
        doses, samples = (
            table.loc[table.AMT > 0, ["ID", "TIME", "AMT", "RATE"]],
            table[["ID", "TIME", "DV"]].dropna(),
        )
        start = dict(zip(["V1", "V2", "V3", "Cl", "Q2", "Q3"], np.log([5, 10, 5, 2.5, 2, 0.1]), strict=True))
        peers["remifentanil"] = records(doses, samples), start, 0.2, _THREE
    for name, (table, start, noise, equations) in peers.items():
        with tempfile.TemporaryDirectory() as scratch:
            table.to_csv(path := Path(scratch) / "study.csv", index=False)
            script = _FOCEI.format(
                means="; ".join(f"log{k} <- {value}" for k, value in start.items()),
                effects="; ".join(f"eta{k} ~ 0.2" for k in start),
                constants="; ".join(f"{k} <- exp(log{k} + eta{k})" for k in start),
                noise=noise, equations=equations, path=path.as_posix(),
            )  # fmt: skip
            (file := Path(scratch) / "fit.R").write_text(script)
            output = subprocess.run([rscript, file], stdout=subprocess.PIPE, text=True, check=True).stdout
        rows[name] = map(float, output.partition("RESULT")[2].split()[:3])
    columns = ["CPU seconds", "its optimiser, by the clock", "its approximate loglik"]
    show("nlmixr2's FOCEI", pd.DataFrame(map(list, rows.values()), list(rows), columns))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["fits", "large", "coverage", "sampling"])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", help="the studies to fit")
    parser.add_argument("--repeats", type=int, default=2, help="of each fit, after the first")
    parser.add_argument("--count", type=int, default=200, help="of simulated studies")
    parser.add_argument("--draws", type=int, default=1000, help="in each chain of `posterior`")
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    chosen = {k: make for k, make in studies(options.data).items() if k in (options.only or [k])}
    parts = {
        "fits": lambda: fits(chosen, options.repeats),
        "posterior": lambda: posterior(chosen, options.draws),
        "large": lambda: large(options.repeats),
        "coverage": lambda: coverage(options.count),
        "sampling": sampling,
        "nlmixr2": lambda: nlmixr2(chosen, options.data, options.rscript),
    }
    print(hardware())
    for part in options.parts:
        parts[part]()
