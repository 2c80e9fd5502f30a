"""Population studies as users write them. Each function gives a model whose random effects are named `z_...`.

Remifentanil (Minto et al. 1997) is in the R package nlme, and mavoglurant and warfarin are in nlmixr2data.
Their licences keep them out of this project, so those functions take the table.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pmprofile as pmp

PHENOBARBITAL = pmp.example_data("phenobarbital")
DOSES, SAMPLES = PHENOBARBITAL.dropna(subset="dose"), PHENOBARBITAL.dropna(subset="conc")


def effects_of(model):
    return [variable.name for variable in model.free_RVs if variable.name.startswith("z_")]


def varying(name, guess):
    """A constant whose log varies between subjects."""
    mean, sd = pm.Normal(f"log_{name}", guess, 2), pm.HalfNormal(f"sd_{name}")
    return pt.exp(mean + sd * pm.Normal(f"z_{name}", dims="subject"))


def theophylline(limit=None):
    """With a `limit` of quantification, lower concentrations are censored."""
    table = pmp.example_data("theophylline")
    with pm.Model(coords={"subject": table.Subject.unique()}) as model:
        params = {"ke": pt.exp(pm.Normal("log_ke", -2, 2)), "ka": varying("ka", 0), "Cl": varying("Cl", -3)}
        sigma, rows = pm.HalfNormal("sigma"), {"times": table.Time, "subject": table.Subject}
        if limit is None:
            series = pmp.Observed("y", pm.Normal, mu="C", sigma=sigma, observed=table.conc, **rows)
        else:
            series = pmp.Observed(
                "y", pm.Censored, dist=lambda t, x, p: pm.Normal.dist(x.C, sigma), lower=limit, upper=None,
                observed=table.conc.clip(lower=limit), **rows,
            )  # fmt: skip
        pmp.ProfiledODE(
            "pk", lambda t, x, p: {"gut": -p.ka * x.gut, "C": p.ka * x.gut * p.ke / p.Cl - p.ke * x.C},
            params=params, initial={"gut": table.drop_duplicates("Subject").Dose.to_numpy(), "C": 0},
            observations=[series], t0=0, dims="subject",
        )  # fmt: skip
    return model


def phenobarbital_variables():
    return varying("Cl", -4), varying("V", 0), pm.HalfNormal("sigma", 5)


def phenobarbital():
    with pm.Model(coords={"subject": PHENOBARBITAL.Subject.unique()}) as model:
        Cl, V, sigma = phenobarbital_variables()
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


def remifentanil(table, start=(5, 10, 5, 2.5, 2, 0.1)):
    """Three compartments, with an effect on each constant, and proportional noise."""

    def rhs(t, x, p):
        fast, slow = p.Q2 * (x.A1 / p.V1 - x.A2 / p.V2), p.Q3 * (x.A1 / p.V1 - x.A3 / p.V3)
        return {"A1": -p.Cl * x.A1 / p.V1 - fast - slow, "A2": fast, "A3": slow}

    doses, samples = table[table.Amt > 0], table.dropna(subset="conc")
    with pm.Model(coords={"subject": table.ID.unique()}) as model:
        names = ["V1", "V2", "V3", "Cl", "Q2", "Q3"]
        params = {name: varying(name, np.log(guess)) for name, guess in zip(names, start, strict=True)}
        sigma = pm.HalfNormal("sigma")
        series = pmp.Observed(
            "y", pm.Normal, mu=lambda t, x, p: x.A1 / p.V1, sigma=lambda t, x, p: sigma * x.A1 / p.V1,
            times=samples.Time, observed=samples.conc, subject=samples.ID,
        )  # fmt: skip
        infusions = pmp.Event(
            doses.Time, add={"A1": doses.Amt}, duration=doses.Amt / doses.Rate, subject=doses.ID
        )
        pmp.ProfiledODE(
            "pk", rhs, params=params, initial={"A1": 0, "A2": 0, "A3": 0}, events=[infusions],
            observations=[series], t0=0, dims="subject",
        )  # fmt: skip
    return model


def mavoglurant(table):
    """Two compartments. The clearance and the share of the dose that arrives also vary between occasions."""

    def rhs(t, x, p):
        exchange = p.Q * (x.A1 / p.V1 - x.A2 / p.V2)
        return {"A1": -p.Cl * x.A1 / p.V1 - exchange, "A2": exchange}

    table = table.assign(TIME=table.TIME + 100 * (table.OCC - 1))
    doses, samples = table[table.EVID == 1], table[table.MDV == 0]
    who, subjects = pd.factorize(doses.ID)
    with pm.Model(coords={"subject": subjects, "visit": range(len(doses))}) as model:
        guesses = {"Cl": 3, "V1": 4, "Q": 3, "V2": 4}
        params = {name: varying(name, guess) for name, guess in guesses.items()}
        on_Cl, on_F = (
            pt.exp(pm.HalfNormal(f"sd_{name}_visit", 0.5) * pm.Normal(f"z_{name}_visit", dims="visit"))
            for name in ("Cl", "F")
        )
        params["Cl"] = pmp.Input(
            doses.TIME, params["Cl"][who] * on_Cl, subject=doses.ID, interpolation="step"
        )
        events = [
            pmp.Event(doses.TIME, reset={"A1": 0, "A2": 0}, subject=doses.ID),
            pmp.Event(
                doses.TIME,
                add={"A1": on_F * doses.AMT.to_numpy()},
                duration=doses.AMT / doses.RATE,
                subject=doses.ID,
            ),
        ]
        series = pmp.Observed(
            "y", pm.LogNormal, mu=lambda t, x, p: pt.log(1000 * x.A1 / p.V1), sigma=pm.HalfNormal("sigma"),
            times=samples.TIME, observed=samples.DV, subject=samples.ID,
        )  # fmt: skip
        pmp.ProfiledODE(
            "pk", rhs, params=params, initial={"A1": 0, "A2": 0}, events=events, observations=[series], t0=0,
            dims="subject",
        )  # fmt: skip
    return model


def warfarin(table):
    """An oral dose that passes one transit compartment, and inhibits the making of clotting factors."""

    def rhs(t, x, p):
        level = x.A / p.V
        return {
            "gut": -p.ka * x.gut,
            "transit": p.ka * (x.gut - x.transit),
            "A": p.ka * x.transit - p.Cl * level,
            "E": p.kout * (p.E0 * p.C50 / (p.C50 + level) - x.E),
        }

    levels, effects = (table[(table.evid == 0) & (table.dvid == name)] for name in ("cp", "pca"))
    doses = table[table.evid == 1]
    with pm.Model(coords={"subject": doses.id}) as model:
        guesses = {"ka": 1, "Cl": 0.1, "V": 10, "kout": 0.05, "E0": 100, "C50": 1}
        params = {name: varying(name, np.log(guess)) for name, guess in guesses.items()}
        added, share = pm.HalfNormal("sigma_added"), pm.HalfNormal("sigma_share", 0.3)
        series = [
            pmp.Observed(
                "cp", pm.Normal, mu=lambda t, x, p: x.A / p.V,
                sigma=lambda t, x, p: pt.sqrt(added**2 + (share * x.A / p.V) ** 2),
                times=levels.time, observed=levels.dv, subject=levels.id,
            ),
            pmp.Observed(
                "pca", pm.Normal, mu="E", sigma=pm.HalfNormal("sigma_effect", 5),
                times=effects.time, observed=effects.dv, subject=effects.id,
            ),
        ]  # fmt: skip
        initial = {"gut": doses.amt.to_numpy(), "transit": 0, "A": 0, "E": params["E0"]}
        pmp.ProfiledODE(
            "pkpd", rhs, params=params, initial=initial, observations=series, t0=0, dims="subject"
        )
    return model
