"""Models of real data, as a pharmacologist or an epidemiologist would write them.

The warfarin data (O'Reilly and Aggeler, as in the R package nlmixr2data) and the Swiss reports (as used by
Grinsztajn, Semenova, Margossian and Riou, 2021) may not be shipped, so each function takes their folder.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pmprofile as pmp

SWISS_POPULATION = 8.57e6


def _random_effects(medians):
    """A log-normal value for each subject, in non-centred form, by name."""
    values = {}
    for name, median in medians.items():
        mean, sd = pm.Normal(f"log_{name}", np.log(median), 1), pm.HalfNormal(f"sd_{name}", 0.5)
        values[name] = pt.exp(mean + sd * pm.Normal(f"u_{name}", dims="subject"))
    return values


def theophylline():
    """First-order absorption, with random effects on its rate and on the clearance."""
    data = pmp.example_data("theophylline")
    doses = data.groupby("Subject", sort=False)["Dose"].first()
    with pm.Model(coords={"subject": doses.index}) as model:
        params = _random_effects({"ka": 1, "Cl": 0.05}) | {"ke": pm.LogNormal("ke", -2, 1)}
        rows = {"times": data.Time, "observed": data.conc, "subject": data.Subject}
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"gut": -p.ka * x.gut, "C": p.ka * x.gut * p.ke / p.Cl - p.ke * x.C},
            params=params,
            initial={"gut": doses, "C": 0},
            observations=[pmp.Observed("conc", pm.Normal, mu="C", sigma=pm.HalfNormal("sigma"), **rows)],
            dims="subject",
        )
    return model


def phenobarbital(*, closed_form=False):
    """Repeated doses, with random effects on clearance and volume. The `closed_form` is plain PyMC."""
    table = pmp.example_data("phenobarbital")
    doses, data, subjects = table.dropna(subset="dose"), table.dropna(subset="conc"), table.Subject.unique()
    with pm.Model(coords={"subject": subjects}) as model:
        params, sigma = _random_effects({"Cl": 0.01, "V": 1}), pm.HalfNormal("sigma", 5)
        if closed_form:
            pairs = data.assign(row=range(len(data))).merge(doses, on="Subject", suffixes=("", "_dose"))
            pairs = pairs[pairs.time_dose < pairs.time]
            who, since = (
                pd.Index(subjects).get_indexer(pairs.Subject),
                (pairs.time - pairs.time_dose).to_numpy(),
            )
            Cl, V = params.values()
            terms = pairs.dose_dose.to_numpy() * pt.exp(-(Cl / V)[who] * since) / V[who]
            pm.Normal("conc", pt.zeros(len(data))[pairs.row.to_numpy()].inc(terms), sigma, observed=data.conc)
            return model
        rows = {"times": data.time, "observed": data.conc, "subject": data.Subject}
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"A": -p.Cl / p.V * x.A},
            params=params,
            initial={"A": 0},
            events=[pmp.Event(doses.time, add={"A": doses.dose}, subject=doses.Subject)],
            observations=[pmp.Observed("conc", pm.Normal, mu=lambda t, x, p: x.A / p.V, sigma=sigma, **rows)],
            t0=0,
            dims="subject",
        )
    return model


def warfarin(folder, *, closed_form=False):
    """First-order absorption after a lag, with four random effects. The `closed_form` is plain PyMC."""
    table = pd.read_csv(Path(folder) / "warfarin.csv")
    doses, data = table[table.evid == 1].set_index("id").amt, table[table.evid == 0]
    with pm.Model(coords={"subject": doses.index}) as model:
        params = _random_effects({"ka": 1, "Cl": 0.13, "V": 8, "lag": 0.8})
        sigma = pm.HalfNormal("sigma", 2)
        if closed_form:
            who = doses.index.get_indexer(data.id)
            ka, Cl, V, lag = (value[who] for value in params.values())
            ke, since = Cl / V, pt.maximum(data.time.to_numpy() - lag, 0)
            share = ka / (ka - ke) * (pt.exp(-ke * since) - pt.exp(-ka * since))
            pm.Normal("conc", doses.to_numpy()[who] * share / V, sigma, observed=data.dv.to_numpy())
            return model
        rows = {"times": data.time, "observed": data.dv, "subject": data.id}
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"gut": -p.ka * x.gut, "A": p.ka * x.gut - p.Cl / p.V * x.A},
            params=params | {"dose": doses},
            initial={"gut": 0, "A": 0},
            events=[pmp.Event([0], add={"gut": "dose"}, lag="lag")],
            observations=[pmp.Observed("conc", pm.Normal, mu=lambda t, x, p: x.A / p.V, sigma=sigma, **rows)],
            t0=0,
            dims="subject",
        )
    return model


def swiss(folder):
    """SEIR with a weekly random walk on the log transmission rate, and negative-binomial daily reports."""
    data = pd.read_csv(Path(folder) / "swiss_covid.csv", parse_dates=["date"])
    days = (data.date - data.date[0]).dt.days.to_numpy() + 1.0
    weeks = np.arange(0, days[-1] + 7, 7)

    def rhs(t, x, p):
        infected = pt.exp(p.log_beta) * x.S * x.I / SWISS_POPULATION
        return {"S": -infected, "E": infected - p.onset * x.E, "I": p.onset * x.E - p.recovery * x.I}

    with pm.Model() as model:
        steps = pm.HalfNormal("walk_sd", 0.5) * pm.Normal("steps", shape=weeks.size - 1)
        log_beta = pm.Normal("log_beta0", 0, 0.5) + pt.concatenate([[0.0], pt.cumsum(steps)])
        params = {
            "log_beta": pmp.Input(weeks, log_beta),
            "onset": pm.LogNormal("onset", np.log(1 / 4), 0.25),
            "recovery": pm.LogNormal("recovery", np.log(1 / 4), 0.25),
            "reported": pm.Beta("reported", 2, 8),
        }
        seed = pm.LogNormal("seed", 0, 2)
        reports = pmp.Observed(
            "reports",
            pm.NegativeBinomial,
            mu=lambda t, x, p: p.reported * p.onset * x.E,
            alpha=pm.LogNormal("alpha", 2, 1),
            times=days,
            observed=data.report_dt,
        )
        initial = {"S": SWISS_POPULATION, "E": seed, "I": seed}
        pmp.ProfiledODE("seir", rhs, params=params, initial=initial, observations=[reports], t0=0)
    return model
