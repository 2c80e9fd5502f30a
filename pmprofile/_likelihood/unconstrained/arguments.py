"""What the free values pass to one ODE, and how that moves with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmprofile._graph.derivatives import Entries
from pmprofile._model.problem.problem import Problem
from pmprofile._types import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Arguments:
    """One ODE's theta and rows at some z."""

    problem: Problem
    theta: Floats  # by subject and column
    rows: Floats
    #: The derivatives in z of the flattened theta, and then of the rows' `random_places`.
    entries: Entries
    size: int  # of z

    @cached_property
    def jacobian(self) -> Floats:
        """Of theta: by subject, slot and z."""
        entries, active, n_theta = self.entries, self.problem.active, self.theta.shape[1]
        own = entries.rows < self.theta.size
        subjects, columns = np.divmod(entries.rows[own], n_theta)
        result = np.zeros((len(self.theta), active.size, self.size))
        result[subjects, np.searchsorted(active, columns), entries.columns[own]] = entries.values[own]
        return result

    @cached_property
    def row_entries(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The derivatives of the rows' random items: (row, column, item of z, value)."""
        entries = self.entries
        own = entries.rows >= self.theta.size
        rows, columns = np.divmod(
            self.problem.rows.random_places[entries.rows[own] - self.theta.size], self.problem.rows.n_row
        )
        return rows, columns, entries.columns[own], entries.values[own]

    @cached_property
    def owners(self) -> Ints:
        """The subject of each value that is passed."""
        rows = self.problem.rows
        by_theta = np.repeat(np.arange(len(self.theta)), self.theta.shape[1])
        return np.r_[by_theta, rows.owners[rows.random_places // rows.n_row]]

    def as_passed(self, theta: Floats, rows: Floats) -> Floats:
        """Arrays like theta and the rows, as one like `passed`."""
        return np.r_[theta.ravel(), rows.ravel()[self.problem.rows.random_places]]

    @property
    def passed(self) -> Floats:
        return self.as_passed(self.theta, self.rows)

    def moved(self, change: Floats) -> "Arguments":
        """With a change of `passed`."""
        rows, places = self.rows, self.problem.rows.random_places
        if places.size:
            rows = rows.copy()
            rows.flat[places] += change[self.theta.size :]
        return replace(
            self, theta=self.theta + change[: self.theta.size].reshape(self.theta.shape), rows=rows
        )

    @cached_property
    def _ranked(self) -> tuple[Ints, Ints, Ints]:
        keys = self.owners[self.entries.rows] * self.size + self.entries.columns
        pairs, which = np.unique(keys, return_inverse=True)
        subjects, columns = np.divmod(pairs, self.size)
        ranks = np.arange(pairs.size) - np.searchsorted(subjects, subjects)
        items = np.zeros((len(self.theta), ranks.max(initial=-1) + 1), np.int64)
        items[subjects, ranks] = columns
        return items, np.bincount(subjects, minlength=len(items)), ranks[which]

    @property
    def items(self) -> Ints:
        """By subject and *rank*, the items of z that reach it. Only its first `counts` are of use."""
        return self._ranked[0]

    @property
    def counts(self) -> Ints:
        return self._ranked[1]

    def direction(self, rank: int) -> Floats:
        """The derivative of `passed`, each value in its subject's item of this rank."""
        own = self._ranked[2] == rank
        return np.bincount(self.entries.rows[own], self.entries.values[own], self.owners.size).astype(float)

    @cached_property
    def by_rank(self) -> Floats:
        """The derivative of theta by subject, column and rank."""
        moves = [self.direction(rank)[: self.theta.size] for rank in range(self.items.shape[1])]
        return np.reshape(moves, (len(moves), *self.theta.shape)).transpose(1, 2, 0)

    def local(self, columns: Flags) -> tuple[Ints, Floats]:
        """The items of z that move these of each subject's columns, and the `jacobian` in just those.

        So a population's sensitivities cost as much for each subject as one subject's would.
        """
        jacobian = self.jacobian * columns[self.problem.active, None]
        moving = jacobian.any(axis=1)
        items = np.argsort(~moving, axis=1, kind="stable")[:, : moving.sum(axis=1).max()]
        return np.ascontiguousarray(items), np.take_along_axis(jacobian, items[:, None], axis=2)

    def in_z(self, on_passed: Floats) -> Floats:
        """A gradient in theta and the random items, as one in z."""
        entries = self.entries
        return np.bincount(entries.columns, on_passed[entries.rows] * entries.values, self.size).astype(float)


def unpack(
    problems: Sequence[Problem], values: Floats, entries: Entries, data: Sequence[Floats], size: int
) -> list[Arguments]:
    """Split what is passed to all ODEs, as one vector, and its Jacobian."""
    result, start = [], 0
    for problem, rows in zip(problems, data, strict=True):
        n_theta, places = problem.count * problem.roles.held.size, problem.rows.random_places
        own, end = entries, start + n_theta + places.size
        if len(problems) > 1:
            inside = (entries.rows >= start) & (entries.rows < end)
            own = Entries(entries.rows[inside] - start, entries.columns[inside], entries.values[inside])
        if places.size:
            rows = rows.copy()
            rows.flat[places] = values[start + n_theta : end]
        theta = np.ascontiguousarray(values[start : start + n_theta].reshape(problem.count, -1))
        result.append(Arguments(problem, theta, rows, own, size))
        start = end
    return result
