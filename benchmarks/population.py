"""Marginal fits: their speed, the coverage of their intervals, and sampling from them.

python -m benchmarks.population [speed] [large] [coverage] [sampling] [--count N]
"""

import argparse
import resource
import sys
from functools import cache

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from arviz_stats import ess

import pmprofile as pmp
from benchmarks.problems import population
from benchmarks.running import hardware, show, silent_fit, timed

EFFECTS = ["z_Cl", "z_V"]
SHARED = ["log_Cl", "log_V", "sd_Cl", "sd_V", "sigma"]
TRUTH = dict(zip(SHARED, [-5.17, 0.37, 0.45, 0.45, 2.8], strict=True))
TABLE = pmp.example_data("phenobarbital")
DOSES, SAMPLES = TABLE.dropna(subset="dose"), TABLE.dropna(subset="conc")


def variables():
    Cl, V = (
        pt.exp(
            pm.Normal(f"log_{k}", mean, 2) + pm.HalfNormal(f"sd_{k}") * pm.Normal(f"z_{k}", dims="subject")
        )
        for k, mean in {"Cl": -4, "V": 0}.items()
    )
    return Cl, V, pm.HalfNormal("sigma", 5)


def phenobarbital():
    with pm.Model(coords={"subject": TABLE.Subject.unique()}) as model:
        Cl, V, sigma = variables()
        series = pmp.Observed(
            "y", pm.Normal, mu=lambda t, x, p: x.A / p.V, sigma=sigma,
            times=SAMPLES.time, observed=pm.Data("conc", SAMPLES.conc.to_numpy()), subject=SAMPLES.Subject,
        )  # fmt: skip
        pmp.ProfiledODE(
            "pk", lambda t, x, p: {"A": -p.Cl * x.A / p.V}, params={"Cl": Cl, "V": V}, initial={"A": 0},
            events=[pmp.Event(DOSES.time, add={"A": DOSES.dose}, subject=DOSES.Subject)],
            observations=[series], t0=0, dims="subject",
        )  # fmt: skip
    return model


def closed_form(Cl, V, xp):
    """Each concentration, as a sum over the doses before it."""
    pairs = SAMPLES.assign(row=range(len(SAMPLES))).merge(DOSES, on="Subject", suffixes=("", "_dose"))
    pairs = pairs[pairs.time_dose < pairs.time]
    who, row = pairs.Subject.to_numpy() - 1, pairs.row.to_numpy()
    terms = pairs.dose_dose.to_numpy() * xp.exp(-(Cl / V)[who] * (pairs.time - pairs.time_dose).to_numpy())
    sums = np.bincount(row, terms) if xp is np else pt.zeros(len(SAMPLES))[row].inc(terms)
    return sums / V[SAMPLES.Subject.to_numpy() - 1]


def speed(models):
    rows = {}
    for name, (model, effects) in models.items():
        (_, first), (fit, again) = (timed(lambda: silent_fit(model, marginalize=effects)) for _ in range(2))  # noqa: B023
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            2**20 if sys.platform == "darwin" else 2**10
        )
        rows[name] = {"first": first, "again": again, "peak MB": peak, "converged": fit.converged}
    show("CPU seconds for a marginal fit", pd.DataFrame.from_dict(rows, orient="index"))


def coverage(count):
    """New populations on the phenobarbital design."""
    model, truth, hits, failures = phenobarbital(), pd.Series(TRUTH), [], 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        Cl, V = (rng.lognormal(TRUTH[f"log_{k}"], TRUTH[f"sd_{k}"], 59) for k in ("Cl", "V"))
        pm.set_data({"conc": rng.normal(closed_form(Cl, V, np), TRUTH["sigma"])}, model=model)
        fit = silent_fit(model, marginalize=EFFECTS)
        table, failures = fit.summary().loc[SHARED], failures + (not fit.converged)
        hits.append((table["lower"] <= truth) & (truth <= table["upper"]) & fit.converged)
    title = (
        f"Coverage of 95% intervals in {count} populations; {failures} did not converge, and count as misses"
    )
    show(title, pd.DataFrame(hits).mean().to_frame("coverage"))


def sampling():
    """Each is timed with its warm-up, once with compiling and once without. pmprofile's includes a fit."""
    model = phenobarbital()
    with pm.Model(coords={"subject": TABLE.Subject.unique()}) as plain:
        Cl, V, sigma = variables()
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
        least = min(
            float(own.min()) for own in ess(tree["posterior"].to_dataset()[SHARED + EFFECTS]).values()
        )
        rows[name] = {
            "with compiling": first,
            "CPU seconds": seconds,
            "least ESS": least,
            "per second": least / seconds,
        }
    show("Phenobarbital, 4 chains of 1,000 draws", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "large", "coverage", "sampling"])
    parser.add_argument("--count", type=int, default=200)
    options = parser.parse_args()
    print(hardware())
    if "speed" in options.parts:
        speed(
            {
                "phenobarbital": (phenobarbital(), EFFECTS),
                "200 subjects": (population().profiled()[0], ["effect"]),
            }
        )
    if "large" in options.parts:
        speed({"2,000 subjects": (population(2000).profiled()[0], ["effect"])})
    if "coverage" in options.parts:
        coverage(options.count)
    if "sampling" in options.parts:
        sampling()
