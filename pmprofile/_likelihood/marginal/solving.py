"""Solving chosen subjects at many values each, which is where a marginal fit spends its time."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np

from pmprofile._likelihood.exact import Exact
from pmprofile._likelihood.protocol import Likelihood
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._model.problem.problem import Problem
from pmprofile._native.kernels import Struct
from pmprofile._numerics.machine import Machine
from pmprofile._numerics.plan import PLAN
from pmprofile._types import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Layers:
    """By *layer*: a value of all that is `passed` to one ODE, and the subjects that are `wanted` there."""

    first: Arguments  # those of the first layer
    passed: Floats
    wanted: Flags
    #: Gives arguments at which every subject is likely to have a solution.
    safe: Callable[[], Arguments]


@singledispatch
def solve_layers(stage: Likelihood, given: Layers) -> tuple[Floats, Floats]:
    """By layer: minus the log-likelihood of each subject that is wanted, or else inf, and the gradient.

    One subject's failure hides the others' values. So that subject is then given its safe arguments.
    """
    safe, passed, wanted = given.safe(), given.passed, given.wanted
    losses, gradients, usual = np.full(wanted.shape, np.inf), np.zeros(passed.shape), safe.passed
    for layer, tried in enumerate(wanted.copy()):
        while tried.any():
            found = stage.by_subject(safe.moved(np.where(tried[safe.owners], passed[layer] - usual, 0)))
            if not found.ended:
                losses[layer, tried], gradients[layer] = found.losses[tried], found.on_passed
            if not (failed := tried & np.isinf(found.losses) & found.ended).any():
                break
            tried &= ~failed
    return losses, gradients


def _ranges(bounds: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The items of the chosen ranges one after another, and the bounds that split them."""
    sizes = np.diff(bounds)[chosen]
    joined = np.concatenate([[0], np.cumsum(sizes)])
    return np.arange(joined[-1]) + np.repeat(bounds[chosen] - joined[:-1], sizes), joined


def _study_of(problem: Problem, subjects: Ints) -> tuple[Machine, Ints, Ints]:
    """The machine of a study with these subjects, who may repeat. Also its rows, and their bounds."""
    whole, timetable, machine = problem.machine, problem.code.timetable, copy(problem.machine)
    events, event_bounds = _ranges(timetable["event_bounds"], subjects)
    stops, machine.stop_bounds = _ranges(whole.stop_bounds, subjects)
    rows, bounds = _ranges(problem.rows.row_bounds, subjects)
    by_series = np.array([np.diff(series.bounds) for series in problem.rows.series]).T[subjects]
    shifts = machine.stop_bounds[:-1] - whole.stop_bounds[subjects]
    machine.count, machine.stop_times = subjects.size, whole.stop_times[stops]
    machine.row_stops = whole.row_stops[rows] + np.repeat(shifts, np.diff(bounds))
    machine.plan = Struct(PLAN)
    machine.plan.values[...] = whole.plan.values
    machine.plan.set(
        n_subjects=subjects.size, n_rows=rows.size, spans=timetable["spans"][subjects],
        events=timetable["events"].take(events, axis=0), event_bounds=event_bounds,
        stop_bounds=machine.stop_bounds, stop_times=machine.stop_times, row_stops=machine.row_stops,
        row_bounds=np.concatenate([[0], np.cumsum(by_series)]),
    )  # fmt: skip
    return machine, rows, bounds


@solve_layers.register
def _marched(stage: Exact, given: Layers) -> tuple[Floats, Floats]:
    """As one large study, since a call of the solver costs as much as a hundred subjects do."""
    first, passed, wanted = given.first, given.passed, given.wanted
    problem, (subjects, layers), size = stage.problem, np.nonzero(wanted.T), first.theta.size
    losses, gradients = np.full(wanted.shape, np.inf), np.zeros(passed.shape)
    if not subjects.size:
        return losses, gradients
    machine, index, bounds = _study_of(problem, subjects)
    theta, rows = (
        passed[:, :size].reshape(-1, *first.theta.shape)[layers, subjects],
        first.rows.take(index, 0),
    )
    owners, sums = np.repeat(np.arange(subjects.size), np.diff(bounds)), {"on_theta": np.zeros(theta.shape)}
    if problem.rows.random_rows:
        places = np.zeros(first.rows.shape, np.int64)
        places.flat[problem.rows.random_places] = np.arange(size, passed.shape[1])
        random = np.nonzero(places := places[index])
        sources = layers[owners[random[0]]], places[random]
        rows[random], sums["on_rows"] = passed[sources], np.zeros(rows.shape)

    path = machine.at_data(theta, rows, stage.setting.accuracy)
    if path.status or path.error == np.inf:  # the first subject that fails ends the job
        path = machine.at_data(theta, None, stage.setting.accuracy)
        found = np.bincount(owners, machine.sums(path.states, theta, rows), subjects.size)
        return _without_failures(stage, given, (path.statuses == 0) & np.isfinite(found))
    found = machine.sums(path.states, theta, rows, on_states=np.zeros(path.states.shape), **sums)
    losses[layers, subjects] = np.bincount(owners, found, subjects.size)
    on_theta = np.zeros((len(passed), *first.theta.shape))
    on_theta[layers, subjects] = path.gradient + sums["on_theta"]
    gradients[:, :size] = -on_theta.reshape(len(passed), size)
    if problem.rows.random_rows:
        gradients[sources] = -sums["on_rows"][random]
    return losses, gradients


def _without_failures(stage: Exact, given: Layers, sound: Flags) -> tuple[Floats, Floats]:
    """Solve again with those that seem `sound`. If all do, a gradient has failed, and halving finds it."""
    groups, passed, wanted = [sound], given.passed, given.wanted
    if sound.all():
        first = np.arange(sound.size) < sound.size // 2
        groups = [first, ~first] if sound.size > 1 else []
    losses, gradients = np.full(wanted.shape, np.inf), np.zeros(passed.shape)
    for group in groups:
        part = np.zeros_like(wanted)
        part.T[wanted.T] = group
        own, slopes = _marched(stage, replace(given, wanted=part))
        losses, gradients = np.minimum(losses, own), gradients + slopes
    return losses, gradients
