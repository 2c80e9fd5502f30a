"""Tables of formulas of the estimated parameters, as tensors with graphs that do not grow with the rows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

import numpy as np
import pytensor.tensor as pt

from pmprofile._formats.formulas import Call, Formula, as_number, slot_name, templated, tensors
from pmprofile._formats.petab.batching import stacked
from pmprofile._types import Floats, Tensor

#: The model's variables, by the names that formulas have for them.
type Variables = Mapping[str, Tensor]


def _blocks(distinct: Sequence[Formula], variables: Variables) -> Iterator[tuple[Sequence[Formula], Tensor]]:
    """The formulas in groups, each with the vector of its values."""
    if names := [formula for formula in distinct if isinstance(formula, str)]:
        yield names, stacked([variables[name] for name in names])
    if numbers := [formula for formula in distinct if isinstance(formula, float)]:
        yield numbers, pt.constant(np.array(numbers))
    alike: dict[Formula, dict[Formula, list[Formula]]] = defaultdict(dict)
    for formula in distinct:
        if isinstance(formula, Call):
            leaves: list[Formula] = []
            alike[templated(formula, lambda part: not isinstance(part, Call), leaves)][formula] = leaves
    for template, members in alike.items():
        yield list(members), _together(template, list(members.values()), variables)


def column(formulas: Sequence[Formula], variables: Variables) -> Floats | Tensor:
    """A vector with the value of each formula: an array if all are numbers, and otherwise a tensor."""
    if all(isinstance(formula, float) for formula in formulas):
        return np.array(formulas)
    groups, parts = zip(*_blocks(list(dict.fromkeys(formulas)), variables), strict=True)
    order, whole = list(chain(*groups)), pt.concatenate(parts) if len(parts) > 1 else parts[0]
    if order == list(formulas):
        return whole
    position = {formula: index for index, formula in enumerate(order)}
    return whole[np.array([position[formula] for formula in formulas])]


def _together(template: Formula, members: Sequence[Sequence[Formula]], variables: Variables) -> Tensor:
    """The template's value with each member's leaves in its slots."""
    slots = {}
    for index, leaves in enumerate(zip(*members, strict=True)):
        same = len(set(leaves)) == 1
        slots[slot_name(index)] = leaves[0] if same else pt.as_tensor(column(leaves, variables))
    known = {**variables, **slots}
    return pt.atleast_1d(as_number(tensors(known.__getitem__)(template)))


def shared_or_column(formulas: Sequence[Formula], variables: Variables) -> float | Floats | Tensor:
    """Like `column`, but a scalar if all the formulas are the same."""
    if len(set(formulas)) > 1:
        return column(formulas, variables)
    formula = formulas[0]
    return formula if isinstance(formula, float) else as_number(tensors(variables.__getitem__)(formula))


def table(columns: Sequence[Sequence[Formula]], variables: Variables) -> Floats | Tensor:
    """A matrix with these columns."""
    flat = column([formula for row in zip(*columns, strict=True) for formula in row], variables)
    return flat.reshape((len(columns[0]), len(columns)))
