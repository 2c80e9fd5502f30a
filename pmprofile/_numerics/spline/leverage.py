"""How far each datum pulls the spline towards itself, from the saved band factor."""

from functools import cache

from pmprofile._native.kernels import (
    NODES,
    Compiled,
    FloatPointer,
    IntPointer,
    by_reference,
    export_kernel,
    fill,
    inlined,
    kernel,
    pointer,
    view,
)
from pmprofile._numerics.spline.assembly import add_at_rows, at_rows
from pmprofile._numerics.spline.banded import entry, factorise, invert, multiply_out, substitute
from pmprofile._numerics.spline.layout import (
    N_ROWS,
    N_SUBJECTS,
    Form,
    Subject,
    read_form,
    read_saved,
    read_subject,
    take,
)
from pmprofile._numerics.spline.ties import fold_vector, unfold
from pmprofile._types import Floats

#: The finite difference for the echo changes the Hessian by at most this share.
_NUDGE = 1e-3


@inlined
def _visit_entry(
    form: Form, subject: Subject, alias: Floats, band: Floats, row: int, k: int, n: int, amount: float
) -> float:
    """For one datum and the states k and n: add `amount` B'B to `band`, and return B band B' as it was."""
    result, first = 0.0, subject.row_first[row]
    for a in range(len(form.nodes)):
        for b in range(len(form.nodes)):
            i, j = int(alias[first + a * form.d + k]), int(alias[first + b * form.d + n])
            weight = subject.row_basis[row, a] * subject.row_basis[row, b]
            if min(i, j) >= 0 and weight:
                result += weight * entry(band, i, j)
                if i >= j:
                    band[j, i - j] += amount * weight
    return result


@kernel
def _visit(form: Form, subject: Subject, alias: Floats, band: Floats, values: Floats, scale: float) -> None:
    """With B the basis at each datum: add scale B' values B to `band`, or if scale is 0, set
    `values` to B band B'. `alias` is the unknown that each coefficient moves with, or -1."""
    for s in range(len(form.series)):
        for row in range(subject.bounds[s], subject.bounds[s + 1]):
            for u in range(form.series[s, 0]):
                for v in range(form.series[s, 0]):
                    k, n = form.series[s, 3 + u], form.series[s, 3 + v]
                    amount = scale * values[row, u, v] if scale else 0.0
                    found = _visit_entry(form, subject, alias, band, row, k, n, amount)
                    if not scale:
                        values[row, u, v] = found


@inlined
def _respond(
    form: Form, subject: Subject, factor: Floats, vector: Floats, slope: FloatPointer, response: FloatPointer
) -> None:
    m = form.n_used
    fill(pointer(vector, 0), subject.size, 0.0)
    for solved in (False, True):
        for s in range(len(form.series)):
            for u in range(form.series[s, 0]):
                state = pointer(vector, form.series[s, 3 + u])
                start, count = subject.bounds[s], subject.bounds[s + 1] - subject.bounds[s]
                at = (subject.row + start) * m + u
                if solved:
                    at_rows(form, subject, start, count, state, pointer(response, at), m)
                else:
                    add_at_rows(form, subject, start, count, state, pointer(slope, at), m, 1.0)
        if not solved:
            fold_vector(subject.ties, pointer(vector, 0), pointer(vector, 0), False)
            substitute(factor, subject.size, form.width, vector)
            unfold(subject.ties, pointer(vector, 0), -1)


def leverage(
    ints: IntPointer, floats: FloatPointer, saved: FloatPointer, slope: FloatPointer, curvature: FloatPointer,
    spread: FloatPointer, echo: FloatPointer, response: FloatPointer, scratch: FloatPointer,
) -> None:  # fmt: skip
    """For each datum, with H the Hessian and G = B' curvature B summed over all data:

    spread = B inv(H) B', echo = B inv(H) G inv(H) B', and response = B inv(H) sum(B' slope).
    The echo is the derivative of the spread along G, taken by a finite difference.
    """
    form = by_reference(read_form(0, NODES, ints))
    m, width = form.n_used, form.width
    for index in range(ints[N_SUBJECTS]):
        subject = by_reference(read_subject(ints, floats, index))
        size, rows = subject.size, slice(subject.row, subject.row + subject.row_first.size)
        factor = read_saved(form, subject, saved)[0]
        band, cursor = take(scratch, factor.shape)
        inverse, cursor = take(cursor, factor.shape)
        alias, cursor = take(cursor, (size,))
        vector, cursor = take(cursor, (len(factor),))
        own_spread = view(spread, (ints[N_ROWS], m, m))[rows]
        own_echo = view(echo, (ints[N_ROWS], m, m))[rows]
        own_curvature = view(curvature, (ints[N_ROWS], m, m))[rows]
        for i in range(size):
            alias[i] = i
        for n in range(len(subject.ties)):
            left = subject.ties[n, 1]
            alias[subject.ties[n, 0]] = alias[left] if left >= 0 else -1

        invert(factor, size, width, inverse)
        _visit(form, subject, alias, inverse, own_spread, 0.0)
        trace = 1e-200
        for e in range(own_spread.size):
            trace += abs(pointer(own_spread, 0)[e] * pointer(own_curvature, 0)[e])
        nudge = _NUDGE / trace
        fill(pointer(band, 0), band.size, 0.0)
        multiply_out(factor, size, width, band)
        _visit(form, subject, alias, band, own_curvature, nudge)
        if factorise(band, size, width):
            invert(band, size, width, inverse)
        _visit(form, subject, alias, inverse, own_echo, 0.0)
        for e in range(own_spread.size):
            pointer(own_echo, 0)[e] = (pointer(own_spread, 0)[e] - pointer(own_echo, 0)[e]) / nudge

        _respond(form, subject, factor, vector, slope, response)


@cache
def compiled_leverage(order: int) -> Compiled:
    return export_kernel(leverage, order, 0, 8)
