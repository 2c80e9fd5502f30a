"""A model's z, split into the population's values and one block of random effects for each subject."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.gradient import pushforward_through_pullback
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from pmprofile._graph.kept import kept
from pmprofile._graph.quick import quick_function, tidied
from pmprofile._graph.tracing import unknown
from pmprofile._graph.unrolled import Unrolled, unrolled
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.frozen import Frozen
from pmprofile._likelihood.unconstrained.vector import joined
from pmprofile._types import Floats, Ints

#: With more effects than this, NumPy's vectorised loops cost little beside the march, and spare writing code.
_MOST_WRITTEN_OUT = 1000


def _chosen(coordinates: Coordinates, names: Sequence[str]) -> list[Any]:
    """The variables with these names, once the model is seen to allow integrating them out."""
    free = {variable.name: variable for variable in coordinates.frozen.free}
    for name in names:
        if name not in free:
            raise unknown(name, "free variable", list(free), "`marginalize`")
        if isinstance(free[name].owner.op, FlatRV | HalfFlatRV):
            raise ValueError(
                f"{name!r} has a flat prior, so it cannot be integrated out. Give it the population's "
                "distribution, such as `pm.Normal` with a mean and an sd that are variables."
            )
    if len(names) == len(free):
        raise ValueError("`marginalize` names every free variable, which leaves nothing to estimate.")
    if coordinates.nested:
        raise ValueError(
            "`marginalize` needs the solution to reach the likelihood only through `pmp.Observed` series. "
            "Write the terms that read the states as series, or use `pmp.sample`."
        )
    for problem in coordinates.problems:
        if problem.n_left_to_spline:
            raise ValueError(
                "`marginalize` uses the ODE's exact solution, which needs every initial value. Replace None "
                "by a number or a variable."
            )
        if problem.piecewise_linear:
            raise ValueError(
                "`marginalize` needs a log density with curvature, which a distribution such as "
                "`pm.Laplace` lacks. Use `pm.StudentT` for heavy tails, or `pmp.sample`."
            )
        if losses := [series.name for series in problem.rows.variables if series.is_loss]:
            raise ValueError(
                f"`marginalize` integrates a density, which the `pmp.Loss` {losses[0]!r} is not. Use "
                "`pmp.Observed`, if need be with `pm.CustomDist`."
            )
    return [variable for name, variable in free.items() if name in names]


def _inseparable(names: Sequence[str]) -> ValueError:
    return ValueError(
        f"The random effects {', '.join(map(repr, names))} do not separate by subject: a value, or a term of "
        "the density, is shared by several subjects. Leave them out of `marginalize`, or use `pmp.sample`."
    )


def _without(frozen: Frozen, effects: Sequence[Any]) -> Frozen:
    """The part of a model that does not depend on the effects."""

    def apart(variables: Sequence[Any]) -> list[Any]:
        return [v for v in variables if set(effects).isdisjoint(ancestors([v], blockers=frozen.free))]

    part, stay = copy(frozen), [i for i, variable in enumerate(frozen.free) if variable not in effects]
    part.free, part.values = [frozen.free[i] for i in stay], [frozen.values[i] for i in stay]
    part.start = [frozen.start[i] for i in stay]
    part.deterministics, part.others = apart(frozen.deterministics), apart(frozen.others)
    for variable in part.free:
        if len(apart(variable.owner.inputs)) < len(variable.owner.inputs):
            raise ValueError(
                f"The prior of {variable.name!r} depends on random effects. Name it in `marginalize` too."
            )
    return part


def _summing(groups: Ints, count: int) -> csr_array:
    """The matrix that adds each item to its group."""
    return csr_array((np.ones(groups.size), (groups, np.arange(groups.size))), shape=(count, groups.size))


class Blocks:
    """Use `Blocks.of`.

    The *outputs* are all that the effects feed: the variable part of what is passed to the ODEs, and then the
    terms of minus the log density of the effects and of any other data. Each belongs to one block.
    Derivatives are *local*: in the population's values, and then in the effects of the output's own block.

    Attributes
    ----------
    outer : Coordinates
        Those of the population's values alone, which are the items `shared` of z.
    items : array
        The items of z by block and slot. A block that is short has z's size in its spare slots.
    owners, row_owners
        The block of each output, and by ODE that of each subject and of each row.
    directions, moved
        For each derivative that may not be zero: its direction, and its output.
    places, passed
        Where the first outputs are among all that is passed, and all of that at some point.
    """

    def __init__(self, coordinates: Coordinates, names: tuple[str, ...]) -> None:
        self.coordinates, self.names, self.effects = coordinates, names, _chosen(coordinates, names)
        self.outer = Coordinates(_without(coordinates.frozen, self.effects))
        self.outer.frozen.deterministics = [
            v for v in self.outer.frozen.deterministics if v not in coordinates.report.solved
        ]
        self.shared = np.flatnonzero(~coordinates.flags(self.effects))
        others = [v for v in coordinates.frozen.others if v not in self.outer.frozen.others]
        terms = coordinates.model.logp(self.effects + others, jacobian=True, sum=False)
        terms = [-pt.as_tensor(term, allow_xtensor_conversion=True).ravel() for term in terms]
        flags = [
            np.r_[np.tile(p.roles.estimated, p.count), np.ones(p.rows.random_places.size)]
            for p in coordinates.problems
        ]
        self.places, self.passed = (
            np.flatnonzero(np.concatenate(flags)),
            coordinates.passing(coordinates.start(None)[0])[0],
        )
        self._outputs = tidied(
            pt.concatenate(
                [
                    *coordinates.in_z([joined(coordinates.passed)[self.places]]),
                    *coordinates.in_z(terms, valued=True),
                ]
            )
        )
        self._separate()
        self.n_local = self.shared.size + self.items.shape[1]
        self._function, self.directions, self.moved = self._differentiated()
        self._by_block = _summing(self.owners[self.places.size :], self.count)
        self._by_direction = _summing(
            self.owners[self.moved] * self.n_local + self.directions, self.count * self.n_local
        )

    def __reduce__(self) -> Any:
        return Blocks, (self.coordinates, self.names)

    @classmethod
    def of(cls, coordinates: Coordinates, names: Sequence[str]) -> "Blocks":
        """All but the rows is kept for as long as only those change."""
        key, own = tuple(sorted(set(names))), object.__new__(cls)
        vars(own).update(
            vars(coordinates.once(("blocks", key), lambda: cls(coordinates, key))), coordinates=coordinates
        )
        return own

    def _separate(self) -> None:
        """Move each effect in turn, and join it to the subjects and terms that change."""
        coordinates, problems = self.coordinates, self.coordinates.problems
        if all(problem.count == 1 for problem in problems):
            raise ValueError(
                f"{', '.join(map(repr, self.names))} cannot be integrated out subject by subject, as the "
                "ODE has no subjects. Give it `dims`, or use `pmp.sample`."
            )
        values, z = quick_function([coordinates.z], [self._outputs]), coordinates.start(None)[0]
        z = z + np.random.default_rng(0).uniform(0.01, 0.02, z.size) * np.where(z == 0, 1, z)
        # The nodes of a graph: each ODE's subjects, the terms, and the items of z.
        firsts, base = np.cumsum([0, *(problem.count for problem in problems)]), values(z)[0].copy()
        passed = [
            first
            + np.r_[
                np.repeat(np.arange(p.count), p.roles.held.size),
                p.rows.owners[p.rows.random_places // p.rows.n_row],
            ]
            for p, first in zip(problems, firsts, strict=False)
        ]
        terms = firsts[-1] + np.arange(base.size - self.places.size)
        nodes = np.r_[np.concatenate(passed)[self.places], terms]
        first_item, odes = nodes.max() + 1, np.repeat(np.arange(len(problems)), np.diff(firsts))
        links: dict[str, list[Ints]] = {}
        for variable in self.effects:
            for item in np.flatnonzero(coordinates.flags([variable])):
                moved = z.copy()
                moved[item] += 0.1 * abs(z[item]) + 0.01
                reached = np.unique(nodes[np.abs(values(moved)[0] - base) > 0])
                if np.bincount(odes[reached[reached < firsts[-1]]]).max(initial=0) > 1:
                    raise _inseparable([variable.name])
                links.setdefault(variable.name, []).append(
                    np.c_[np.full(reached.size, first_item + item), reached]
                )

        def components(names: Sequence[str]) -> Ints | None:
            pairs = np.vstack([own for name in names for own in links[name]])
            graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(first_item + z.size,) * 2)
            labels = connected_components(graph, directed=False)[1]
            apart = len(np.unique(np.c_[odes, labels[: firsts[-1]]], axis=0)) == firsts[-1]
            return labels if apart else None

        if (labels := components(self.names)) is None:
            raise _inseparable([name for name in self.names if components([name]) is None] or self.names)
        effects = np.setdiff1d(np.arange(z.size), self.shared)
        blocks = np.unique(np.r_[labels[:first_item], labels[first_item + effects]], return_inverse=True)[1]
        self.count, self.owners, homes = int(blocks.max()) + 1, blocks[nodes], blocks[first_item:]
        self.subject_owners = np.split(blocks[: firsts[-1]], firsts[1:-1])
        self.row_owners = [own[p.rows.owners] for own, p in zip(self.subject_owners, problems, strict=True)]
        order = np.argsort(homes, kind="stable")
        slots = np.arange(order.size) - np.searchsorted(homes[order], homes[order])
        self.items = np.full((self.count, slots.max() + 1), z.size)
        self.items[homes[order], slots] = effects[order]
        self.spare = self.items == z.size

    def joined(self, shared: Floats, effects: Floats) -> Floats:
        """z from its two parts."""
        z = np.empty(self.coordinates.size + 1)
        z[self.shared], z[self.items] = shared, effects
        return z[:-1]

    def split(self, z: Floats) -> tuple[Floats, Floats]:
        return z[self.shared], np.r_[z, 0.0][self.items]

    def _written_out(self) -> tuple[Unrolled, Ints, Ints] | None:
        z, graphs = self.coordinates.z, [self._outputs]
        inputs = {z: z.type.shape}
        if self.items.size > _MOST_WRITTEN_OUT or not (
            found := kept("blocks", graphs, inputs, lambda: unrolled(inputs, graphs, z))
        ):
            return None
        slots = np.arange(self.shared.size, self.n_local, dtype=float)
        directions = self.joined(np.arange(self.shared.size, dtype=float), slots).astype(int)
        return found, directions[found.pattern[:, 1]], found.pattern[:, 0]

    def _differentiated(self) -> tuple[Callable[..., list[Any]], Ints, Ints]:
        """One direction moves the same slot of every block, so the cost is linear in the subjects."""
        if found := self._written_out():
            return found
        z, size = self.coordinates.z, self.shared.size
        directions = np.array([self.joined(own[:size], own[size:]) for own in np.eye(self.n_local)])
        tangent = z.type()
        (change,) = pushforward_through_pullback([self._outputs], [z], [tangent], "ignore")
        slopes = vectorize_graph(tidied(change), {tangent: pt.constant(directions)})
        function = quick_function([z], [self._outputs, slopes.ravel()], tidy=True)
        return function, *np.divmod(np.arange(self.n_local * self.owners.size), self.owners.size)

    def outputs(self, shared: Floats, effects: Floats) -> tuple[Floats, Floats]:
        """For effects by layer, block and slot: by layer, the outputs and their local derivatives."""
        z = np.empty((len(effects), self.coordinates.size + 1))
        z[:, self.shared], z[:, self.items] = shared, effects
        if isinstance(self._function, Unrolled):
            outputs, slopes = self._function.at_each(z[:, :-1])
        else:
            outputs, slopes = map(np.array, zip(*map(self._function, z[:, :-1]), strict=True))
        return outputs, slopes

    def at(self, shared: Floats, effects: Floats) -> tuple[Floats, Floats]:
        """The outputs that are passed to the ODEs, and their local derivatives by output and direction."""
        (outputs,), (slopes,) = self.outputs(shared, effects[None])
        dense = np.bincount(self.moved * self.n_local + self.directions, slopes, outputs.size * self.n_local)
        return outputs[: self.places.size], dense.reshape(outputs.size, -1)[: self.places.size]

    def terms_by_block(self, outputs: Floats) -> Floats:
        """By layer and block, the sum of the terms among the `outputs`."""
        return (self._by_block @ outputs[:, self.places.size :].T).T

    def gradients(self, weights: Floats, slopes: Floats) -> Floats:
        """By block, direction and layer: the local gradient of the block's outputs times their weights."""
        return (self._by_direction @ (weights.T[self.moved] * slopes.T)).reshape(self.count, self.n_local, -1)

    def whole(self, outputs: Floats) -> Floats:
        """All that is passed to the ODEs, by any layers."""
        passed = np.tile(self.passed, (*outputs.shape[:-1], 1))
        passed[..., self.places] = outputs[..., : self.places.size]
        return passed

    def arguments(self, outputs: Floats) -> list[Arguments]:
        return self.coordinates.unpacked(self.whole(outputs))

    def describe(self, block: int) -> str:
        """For a message."""
        pairs = zip(self.coordinates.problems, self.subject_owners, strict=True)
        return next(
            (p.schedule.describe(int(np.argmax(own == block))) for p, own in pairs if block in own), ""
        )
