"""Seeing that f is A x + b, with an A whose eigenvalues are likely to be real and distinct."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmprofile._graph.terms.builder import Sparse, pattern
from pmprofile._graph.terms.scalars import Algebra, Argument, Scalar, Term, in_order

#: For each operation that can be linear, the sets of its arguments that may read the states together.
_LINEAR_IN = {"add": [{0, 1}], "select": [{1, 2}], "mul": [{0}, {1}], "times": [{0}, {1}], "div": [{0}]}


def homogeneous(algebra: Algebra, outputs: Sequence[Scalar]) -> list[Scalar] | None:
    """Outputs A x + b as A x + s b, where s takes the time's place. None if they are not of that form."""
    s, linear = algebra.term("time 0"), dict[Argument, Scalar]()

    def scaled(value: Scalar) -> Scalar:
        return linear[value] if value in linear else algebra.multiply(value, s)

    for term in in_order(outputs):
        reading = {index for index, own in enumerate(term.arguments) if own in linear}
        places = next((own for own in _LINEAR_IN.get(term.operation, []) if reading <= own), None)
        if term is s or (reading and places is None):
            return None
        if term.item_in("x") is not None:
            linear[term] = term
        elif reading and places:
            arguments = (scaled(own) if index in places else own for index, own in enumerate(term.arguments))
            linear[term] = algebra.term(term.operation, *arguments)
    return list(map(scaled, outputs))


def is_compartmental(d: int, jacobian: Sparse) -> bool:
    """Whether A has the pattern of compartments with rates of their own.

    States that feed back on each other do so directly, and each is drained. That leaves out springs and
    one-way loops, which mostly oscillate. No two of the others share a rate, as transit compartments do.
    """
    coupled = np.zeros((d, d), bool)
    coupled[*pattern(jacobian).T] = True
    blocks = connected_components(coupled, connection="strong")[1]
    within, alone = coupled & (blocks[:, None] == blocks), np.bincount(blocks)[blocks] == 1
    read = np.flatnonzero(alone & coupled.any(axis=0)).tolist()
    rates: list[Term | float] = [jacobian.get((k, k), 0.0) for k in read]
    return bool(
        (within == within.T).all() and coupled.diagonal()[~alone].all() and len({*rates}) == len(rates)
    )
