"""Small models drawn at random from every part that an ODE can have, and a plain solver for them."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy.integrate import ODEintWarning, odeint, solve_ivp

import pmprofile as pmp

END, NOISE = 10.0, 0.05
#: Known times are drawn from this grid, so that events fall on each other and on observations.
GRID = np.arange(1, END + 0.1, 0.5)
PARTS = ["stiff", "saturable", "threshold", "switch", "periodic", "input", "rest", "onset", "forever"]
PARTS += ["dose", "second dose", "steady", "reset", "formula", "trigger", "restart"]
#: Pairs whose joint meaning is left open, that have no steady state, or that SciPy takes too long over.
CLASHES = [("steady", other) for other in ("switch", "periodic", "input", "trigger")]
CLASHES += [("forever", "periodic"), ("forever", "trigger"), ("rest", "trigger"), ("stiff", "trigger")]
#: At one time, events happen in this order.
RANKS = {"steady": 0, "observe": 1, "restart": 2, "reset": 3, "add": 4, "formula": 5}


@dataclass(frozen=True)
class Free:
    """Items of the free vector."""

    items: Any


def value(own, v):
    return v[own.items] if isinstance(own, Free) else own


@dataclass
class Dose:
    """An event, with one row for each time. `subjects` is None if all have it."""

    kind: str
    state: int
    subjects: Any
    times: Any
    amounts: Any
    lags: Any = 0.0
    durations: Any = 0.0
    period: float | None = None


@dataclass
class RandomModel:
    seed: int
    point: list[float] = field(default_factory=list)

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        self.parts = set()
        for part in rng.permutation(PARTS):
            clashes = any({part, other} == set(pair) for other in self.parts for pair in CLASHES)
            self.parts |= {str(part)} if rng.random() < 0.35 and not clashes else set()
        if {"rest", "onset"} <= self.parts:  # then `rhs` must not read the time
            self.parts -= {"switch", "periodic"}
        self.d, self.count = int(rng.integers(2, 5)), int(rng.choice([1, 3]))
        self.params = {"k": self.draw(0.4, 1.0, self.count, free=1), "supply": self.draw(0.2, 1.0)}
        self.params |= {"fast": self.draw(*10.0 ** rng.integers(3, 6) * np.array([1, 2]))}
        ranges = {"flow": (0.2, 2), "top": (0.5, 2), "level": (0.7, 1.8), "at": (1.1, 8), "every": (1.5, 4)}
        self.params |= {name: self.draw(*ends) for name, ends in ranges.items()}
        self.initial = [self.draw(0.5, 3, self.count) if rng.random() < 0.6 else 0.0 for _ in range(self.d)]
        self.earlier, self.onset = self.draw(0.1, 2), self.draw(0.1, 0.9, self.count, free=1)
        self.corners = np.r_[0, np.sort(rng.choice(GRID[:-1], 2, replace=False)), END]
        self.levels, self.step = self.draw(0, 1, 4), rng.random() < 0.5
        kinds = {"dose": "add", "second dose": "add", "steady": "add"}
        self.doses = [
            self.dose(kinds.get(part, part), part == "steady")
            for part in ("dose", "second dose", "steady", "reset", "formula", "restart")
            if part in self.parts
        ]
        self.times = np.r_[
            0, rng.uniform(0, END, 6), rng.choice(GRID, 5), END, [np.inf] * ("forever" in self.parts)
        ]
        self.point = np.array(self.point)

    def draw(self, low, high, size=None, free=0.6):
        """Numbers, or with the chance `free` new items of the free vector."""
        values = self.rng.uniform(low, high, size)
        if self.rng.random() >= free:
            return values
        self.point += np.ravel(values).tolist()
        return Free(len(self.point) - np.size(values) + (0 if size is None else np.arange(size)))

    def dose(self, kind, steady):
        rng, n = self.rng, int(self.rng.integers(1, 3))
        times = self.draw(1, 8, n, free=1) if rng.random() < 0.3 else rng.choice(GRID[:-3], n, replace=False)
        subjects = rng.integers(self.count, size=n) if self.count > 1 and rng.random() < 0.5 else None
        own = Dose(
            kind,
            int(rng.integers(self.d)),
            subjects,
            times,
            self.draw(0.3, 2, None if kind == "formula" else n),
        )
        if kind == "add":
            own.lags = self.draw(0.1, 4, n) if rng.random() < 0.5 else 0.0
            own.durations = self.draw(0.05, 4, n) if rng.random() < 0.5 else 0.0
            own.period = float(rng.choice([2.0, 3.5])) if steady else None
        return own

    def slopes(self, t, x, p):
        """f, for NumPy and for PyTensor. `x` is a list and `p` a dict."""
        f = [-p["k"] * own for own in x]
        f[0] = f[0] + p["supply"] + (p["input"] if "input" in self.parts else 0)
        for i in range(self.d - 1):
            flow = (
                p["fast"] * (x[i] - x[i + 1])
                if "stiff" in self.parts and i == self.d - 2
                else p["flow"] * x[i]
            )
            f[i], f[i + 1] = f[i] - flow, f[i + 1] + flow
        if "saturable" in self.parts:
            f[-1] = f[-1] - p["top"] * x[-1] / (0.5 + x[-1])
        if "threshold" in self.parts:
            f[-1] = f[-1] + 0.5 * (x[0] > 0.6 * p["level"])
        if "switch" in self.parts:
            f[-1] = f[-1] + p["top"] * (t > p["at"])
        if "periodic" in self.parts:
            f[-1] = f[-1] + 1.5 * (t % p["every"] > 1.2)
        return f

    def event(self, own, v):
        name, amounts = f"x{own.state}", value(own.amounts, v)
        changes = {
            "add": {"add": {name: amounts}},
            "reset": {"reset": {name: amounts}},
            "formula": {"reset": {name: lambda t, x, p: amounts * x[name] + 0.1 * x.x0 * t}},
            "restart": {"reset": "initial"},
        }[own.kind]
        timing = {"lag": value(own.lags, v), "duration": value(own.durations, v), "steady": own.period}
        return pmp.Event(value(own.times, v), **changes, subject=own.subjects, **timing)

    def build(self, y):
        """The PyMC model for data `y`, which are by subject, time and state."""
        names = [f"x{i}" for i in range(self.d)]

        def rhs(t, x, p):
            return dict(zip(names, self.slopes(t, [x[name] for name in names], p), strict=True))

        with pm.Model(coords={"subject": range(self.count)}) as model:
            v = pm.Flat("v", shape=self.point.size, initval=self.point)
            params = {name: value(own, v) for name, own in self.params.items()}
            if "input" in self.parts:
                shape = "step" if self.step else "linear"
                params["input"] = pmp.Input(self.corners, value(self.levels, v), interpolation=shape)
            initial = {name: value(own, v) for name, own in zip(names, self.initial, strict=True)}
            if "rest" in self.parts:
                initial = pmp.SteadyState(initial, params={"supply": value(self.earlier, v)})
            events = [self.event(own, v) for own in self.doses]
            if "trigger" in self.parts:
                events.append(pmp.Event(when=lambda t, x, p: x.x0 < p.level / 2, add={"x0": 2.0}))
            rows = {
                "times": np.tile(self.times, self.count),
                "subject": np.repeat(range(self.count), self.times.size),
            }
            series = [
                pmp.Observed(f"y{i}", pm.Normal, mu=name, sigma=NOISE, observed=y[..., i].ravel(), **rows)
                for i, name in enumerate(names)
            ]
            t0 = value(self.onset, v) if "onset" in self.parts else 0
            pmp.ProfiledODE(
                "ode",
                rhs,
                params=params,
                initial=initial,
                observations=series,
                events=events,
                t0=t0,
                dims="subject",
            )
        return model

    def solution(self, v):
        """By subject, time and state."""
        return np.array([_Subject(self, v, subject).observed() for subject in range(self.count)])


class _Subject:
    """Solves from one event to the next with SciPy."""

    def __init__(self, model, v, subject):
        self.model, self.v, self.subject, self.parts = model, v, subject, model.parts
        self.p = {name: self.own(each) for name, each in model.params.items()}
        self.t = self.own(model.onset) if "onset" in model.parts else 0.0
        self.x = np.array([self.own(each) for each in model.initial])
        #: Boluses still to come, as (time, state, amount), and infusions, as (start, end, state, rate).
        self.boluses, self.infusions = [], []

    def own(self, values):
        return float(np.broadcast_to(value(values, self.v), self.model.count)[self.subject])

    def stretch(self, within, **changes):
        """f between two events. Whatever jumps with the time is read at `within`."""
        model, levels = self.model, value(self.model.levels, self.v)
        p = self.p | {"input": float(levels[np.searchsorted(model.corners[1:], within, "right")])} | changes
        flows = [(state, rate) for start, end, state, rate in self.infusions if start < within < end]

        def f(t, x):
            if "input" in self.parts and not model.step and not changes:
                p["input"] = float(np.interp(t, model.corners, levels))
            slopes = model.slopes(within, x.tolist(), p)
            for state, rate in flows:
                slopes[state] += rate
            return slopes

        return f

    def below(self, t=None, x=None):
        return (self.x if x is None else x)[0] - self.p["level"] / 2

    def integrate(self, f, end):
        if "trigger" not in self.parts and self.t < end:
            # `odeint` is much quicker, but it finds no crossings, and can miss stiffness near a rest state.
            start, options = self.t, {"rtol": 1e-11, "atol": 1e-12, "mxstep": 3000}
            with suppress(ODEintWarning), warnings.catch_warnings(action="error"):
                self.x = odeint(lambda x, t: f(start + t, x), self.x, [0, end - start], **options)[-1]
                self.t = end
        crossing = partial(self.below)
        crossing.terminal, crossing.direction = True, -1
        while self.t < end:
            start = self.t
            found = solve_ivp(
                lambda t, x, start=start: f(start + t, x),
                (0, end - start),
                self.x,
                "BDF" if "stiff" in self.parts else "LSODA",
                rtol=1e-11,
                atol=1e-11,
                events=crossing if "trigger" in self.parts else None,
            )
            assert found.success
            self.t, self.x = start + found.t[-1] if found.status else end, found.y[:, -1].copy()
            self.x[0] += 2.0 * found.status

    def go_to(self, end):
        """Boluses at `end` itself are left for later."""
        cycles = (
            self.p["every"] * np.arange(end / self.p["every"] + 1)
            if "periodic" in self.parts
            else np.empty(0)
        )
        stops = [
            *self.model.corners,
            self.p["at"],
            *cycles,
            *(cycles + 1.2),
            *(own[0] for own in self.boluses),
        ]
        stops += [time for own in self.infusions for time in own[:2]]
        for stop in sorted({time for time in stops if self.t < time < end} | {end}):
            self.integrate(self.stretch(float(self.t + stop) / 2), stop)
            for time, state, amount in self.boluses:
                self.x[state] += amount * (time == stop < end)

    def give(self, time, state, amount, duration):
        if duration:
            self.infusions.append((time, time + duration, state, amount / duration))
        elif time > self.t:
            self.boluses.append((time, state, amount))
        else:
            self.x[state] += amount

    def actions(self):
        """(time, kind, event, amount, lag, duration) in order."""
        found = [(time, "observe", index) for index, time in enumerate(self.model.times)]
        for own in self.model.doses:
            columns = np.broadcast_arrays(
                *(value(c, self.v) for c in (own.times, own.amounts, own.lags, own.durations))
            )
            for row, (time, *rest) in enumerate(zip(*columns, strict=True)):
                if own.subjects is None or own.subjects[row] == self.subject:
                    found += [(time, kind, own, *rest) for kind in [own.kind] + ["steady"] * bool(own.period)]
        steady = [action[0] for action in found if action[1] == "steady"]
        found = [action for action in found if action[1] != "restart" or action[0] not in steady]
        return sorted(found, key=lambda action: (action[0], RANKS[action[1]]))

    def act(self, time, kind, own, amount, lag, duration):
        if kind in ("steady", "restart"):
            self.x, self.boluses, self.infusions = self.home.copy(), [], []
        if kind == "steady":  # the slowest rate is 0.4, so what came before is forgotten
            self.t = time - 60.1
            for given in time - own.period * np.arange(1, 60 // own.period):
                self.give(given + lag, own.state, amount, duration)
            self.go_to(time)
        elif kind == "add":
            self.give(time + lag, own.state, amount, duration)
        elif kind != "restart":
            self.x[own.state] = (
                amount if kind == "reset" else amount * self.x[own.state] + 0.1 * self.x[0] * time
            )

    def observed(self):
        if "rest" in self.parts:
            t0, supply = self.t, self.own(self.model.earlier)
            self.integrate(self.stretch(-1e-9, supply=supply), t0 + 80)
            self.t = t0
        self.home, result = self.x.copy(), np.empty((self.model.times.size, self.model.d))
        armed = False
        for time, kind, *rest in self.actions():
            if time > self.t:
                if "trigger" in self.parts and armed and self.below() < 0:  # the last events made it true
                    self.x[0] += 2.0
                self.go_to(min(time, 120.0))
                armed = self.below() >= 0
            if kind == "observe":
                result[rest[0]] = self.x
            else:
                self.act(time, kind, *rest)
        return result
