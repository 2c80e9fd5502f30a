"""One model's integral over paths, as Python calls it."""

import threading
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmprofile._native.calling import Field
from pmprofile._native.kernels import Struct, run
from pmprofile._numerics.noise import layout
from pmprofile._numerics.noise.integral import compiled_integrate
from pmprofile._numerics.noise.simulation import compiled_advance, compiled_simulate
from pmprofile._numerics.registry import register
from pmprofile._types import Floats, Ints

CAUSES = {
    layout.NO_STEP: "the ODE's solution blows up, or its right-hand side or noise is NaN or infinite",
    layout.TOO_FINE: "no mesh within the limit follows the noisy path, as for very fast oscillations, "
    "or a jump in the noise that `breakpoints` does not list",
    layout.IMPOSSIBLE: "some datum has zero likelihood on the path that the earlier data predict",
    layout.UNDETERMINED: "the data do not determine the initial values that are None; give those a prior",
    layout.NO_MODE: "the most likely path was not found, as when noise drives the mean of a count to zero. "
    "Noise that is proportional to a state keeps it positive",
    layout.OUTSIDE_DOMAIN: "the most likely path leaves the domain of `rhs` or `noise`, which takes a root, "
    "power or log of a negative value. Noise that is proportional to a state keeps it positive",
    layout.NO_MEMORY: "there is not enough memory for the path",
}
#: The most floats in one mesh's cells and vectors, which is 2 GB.
_MOST_FLOATS = 250_000_000
#: A subject may have this many intervals for each node, and this many more.
_MOST_FOR_NODE, _MOST_MORE = 256, 20_000
#: Room is first made for this many intervals, and four for each node. If that is too little, it solves again.
_FIRST_ROOM = 2000
#: The error that is allowed in the log-likelihood, for all subjects together.
ALLOWED = 3e-3


@dataclass(frozen=True, eq=False)
class Grid:
    """The times that every mesh must have, as the tables of `layout`, for a range of the subjects."""

    nodes: Floats
    bounds: Ints
    order: Ints
    jumps: Floats
    guesses: Floats
    subjects: range

    def find(self, subject: int, times: Floats) -> Ints:
        """The node at each time. At a jump that is the one before it."""
        first, end = self.bounds[subject : subject + 2]
        return first + np.searchsorted(self.nodes[first:end, layout.TIME], times)


@dataclass(frozen=True, eq=False)
class Paths:
    """The subjects' meshes and most likely paths one after the other, with each one's intervals and loss."""

    counts: Ints
    losses: Floats
    meshes: Floats
    blocks: Floats

    @cached_property
    def bounds(self) -> Ints:
        return np.r_[0, np.cumsum(self.counts + 1)] if self.meshes.size else np.zeros(1, np.int64)


@dataclass(frozen=True, eq=False)
class Solution:
    """Its arrays mean nothing if it has a `status`. Those that were not asked for are empty."""

    status: int
    subject: int  # the one that failed
    effort: int  # the passes over an interval
    loglik: float
    on_theta: Floats
    on_rows: Floats
    states: Floats  # by node
    paths: Paths
    covariances: Floats  # by node
    cells: Floats
    terms: Floats  # by row; see `layout.REPORT`


_solvers: "weakref.WeakValueDictionary[int, Solver]" = weakref.WeakValueDictionary()
_lock = threading.RLock()


class Solver:
    """Use `Solver.find`. Copies of a model in one process share theirs."""

    def __init__(self, handle: int, sizes: Mapping[str, int], functions: Mapping[str, Field]) -> None:
        self.handle, self.sizes, self.d, self.m = handle, sizes, sizes["d"], sizes["m"]
        self.record = Struct(layout.WORK, integrate=compiled_integrate(), **sizes, **functions)
        register(handle, self.record.address, self)

    @classmethod
    def find(cls, handle: int, make: Callable[[], "Solver"]) -> "Solver":
        with _lock:
            solver = _solvers.get(handle) or make()
            return _solvers.setdefault(handle, solver)

    @property
    def most_intervals(self) -> int:
        return _MOST_FLOATS // (self.sizes["cell_size"] + (1 + len(layout.VECTORS)) * self.sizes["width"])

    def setting(
        self, grid: Grid, allowed: float = ALLOWED, precision: float = 1e-8, start: Paths | None = None,
        reach: float = np.inf, patience: float = 1.0,
    ) -> Floats:  # fmt: skip
        """A solve from `start` stands if it changes no subject's loss by more than `reach`."""
        tables = [grid.nodes, grid.bounds, grid.order, grid.jumps, grid.guesses]
        if start is not None:
            firsts = np.zeros(start.counts.size)
            firsts[grid.subjects] = np.r_[0, np.cumsum(start.counts[grid.subjects][:-1] + 1)]
            ranges = np.c_[firsts, start.counts, start.losses - reach, start.losses + reach]
            tables += [ranges, start.meshes, start.blocks]
        limit = (_MOST_MORE * patience + _MOST_FOR_NODE * np.diff(grid.bounds).max()) * patience
        limit = min(self.most_intervals, int(limit))
        head = np.zeros(layout.HEAD)
        # The subjects' errors mostly have one sign, but together stay well within what one is allowed.
        head[: layout.NODES] = (
            self.handle, grid.subjects.start, grid.subjects.stop, allowed / np.sqrt(len(grid.subjects)),
            precision, limit,
        )  # fmt: skip
        head[layout.NODES :][: len(tables)] = np.cumsum([head.size, *(own.size for own in tables[:-1])])
        return np.concatenate([head, *(own.ravel() for own in tables)], dtype=float)

    def integrate(
        self, setting: Floats, theta: Floats, rows: Floats, *wanted: str, room: int = 0
    ) -> Solution:
        """`wanted` names the arrays of a `Solution` to add: covariances, cells or terms."""
        d, count, width = self.d, len(theta), self.sizes["width"]
        n_nodes = int(setting[layout.BOUNDS] - setting[layout.NODES]) // self.sizes["node_size"]
        room = room or min(_FIRST_ROOM + 4 * n_nodes, count * int(setting[layout.LIMIT] + 1))
        shapes = {
            "covariances": (n_nodes, d, d),
            "cells": (room, self.sizes["cell_size"]),
            "terms": (len(rows), 1 + d + d * d),
        }
        more = {name: np.empty(shapes[name]) for name in wanted}
        statuses, counts, losses = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count)
        states, meshes, blocks = (
            np.empty((n_nodes, d)),
            np.empty((room, layout.PER_ENTRY)),
            np.empty((room, width)),
        )
        report = Struct(
            layout.REPORT, statuses=statuses, counts=counts, losses=losses, states=states, room=room,
            meshes=meshes, paths=blocks, **more,
        )  # fmt: skip
        value, on_theta, on_rows = np.empty(1), np.zeros(theta.shape), np.zeros(rows.shape)
        theta, rows = np.ascontiguousarray(theta), np.ascontiguousarray(rows)
        run(compiled_integrate(), setting, theta, rows, value, on_theta, on_rows, 0, report.address)
        if (used := int(report.values["used"])) > room:
            return self.integrate(setting, theta, rows, *wanted, room=used)
        subject = int(np.argmax(statuses))
        status = int(statuses[subject]) or (0 if np.isfinite(value[0]) else layout.NO_MEMORY)
        paths = Paths(counts, losses, meshes[:used].copy(), blocks[:used].copy())
        extras = (more.get(name, np.empty(0)) for name in shapes)
        return Solution(
            status,
            subject,
            int(report.values["effort"]),
            float(value[0]),
            on_theta,
            on_rows,
            states,
            paths,
            *extras,
        )

    def slope(self, setting: Floats, theta: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """The gradients alone, which are NaN if there are none."""
        value, on_theta, on_rows = np.empty(1), np.zeros(theta.shape), np.zeros(rows.shape)
        run(compiled_integrate(), setting, theta, rows, value, on_theta, on_rows, 0, 0)
        return on_theta + 0 * value, on_rows

    def forecasts(self, setting: Floats, theta: Floats, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """By row, given the rows before it: its log density, and the states' mean and covariance."""
        d, out = self.d, np.full((len(rows), 1 + self.d + self.d**2), np.nan)
        theta, rows = np.ascontiguousarray(theta), np.ascontiguousarray(rows)
        run(compiled_integrate(), setting, theta, rows, np.empty(1), 0, 0, out, 0)
        return out[:, 0], out[:, 1 : 1 + d], out[:, 1 + d :].reshape(-1, d, d)

    def simulate(self, setting: Floats, theta: Floats, rows: Floats, seed: int, *, given: bool) -> Floats:
        """One path by node. It is NaN from where it fails."""
        n_nodes = int(setting[layout.BOUNDS] - setting[layout.NODES]) // self.sizes["node_size"]
        states = np.full((n_nodes, self.d), np.nan)
        theta, rows = np.ascontiguousarray(theta), np.ascontiguousarray(rows)
        run(compiled_simulate(), setting, theta, rows, np.array([seed, given], float), states)
        return states

    def advance(
        self, setting: Floats, theta: Floats, rows: Floats, subject: int, entry: Floats, blocks: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """By block: g at its state, the state after the interval, and that one's derivative in the noise."""
        out = np.full((len(blocks), 1 + self.d * (1 + 3 * self.m)), np.nan)
        run(compiled_advance(), setting, theta, rows, subject, entry, len(blocks), blocks, out)
        return out[:, 0], out[:, 1 : 1 + self.d], out[:, 1 + self.d :].reshape(len(out), self.d, -1)

    def part(self, cells: Floats, name: str) -> Floats:
        """One of the cells' square matrices."""
        return cells[:, self.sizes[name] :][:, : self.d**2].reshape(-1, self.d, self.d)
