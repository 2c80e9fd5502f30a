"""How far each datum pulls the spline towards itself, from the saved band factor."""

from functools import cache
from typing import Any

from pmprofile._native.kernels import NODES, export_kernel, fill, kernel, pointer, view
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


@kernel
def _visit(form: Form, subject: Subject, alias: Floats, band: Floats, values: Floats, scale: float) -> None:
    """With B the basis at each datum: add scale B' values B to `band`, or if scale is 0, set
    `values` to B band B'. `alias` is the unknown that each coefficient moves with, or -1."""
    for s in range(len(form.series)):
        for row in range(subject.bounds[s], subject.bounds[s + 1]):
            for u in range(form.series[s, 0]):
                for v in range(form.series[s, 0]):
                    result = 0.0
                    for a in range(len(form.nodes)):
                        i = int(alias[subject.row_first[row] + a * form.d + form.series[s, 3 + u]])
                        for b in range(len(form.nodes)):
                            j = int(alias[subject.row_first[row] + b * form.d + form.series[s, 3 + v]])
                            weight = subject.row_basis[row, a] * subject.row_basis[row, b]
                            if i < 0 or j < 0 or weight == 0.0:
                                continue
                            if scale == 0.0:
                                result += weight * entry(band, i, j)
                            elif i >= j:
                                band[j, i - j] += scale * weight * values[row, u, v]
                    if scale == 0.0:
                        values[row, u, v] = result


def leverage(
    ints: Any, floats: Any, saved: Any, slope: Any, curvature: Any,
    spread: Any, echo: Any, response: Any, scratch: Any,
) -> None:  # fmt: skip
    """For each datum, with H the Hessian and G = B' curvature B summed over all data:

    spread = B inv(H) B', echo = B inv(H) G inv(H) B', and response = B inv(H) sum(B' slope).
    The echo is the derivative of the spread along G, taken by a finite difference.
    """
    form = read_form(0, NODES, ints)
    m, width = form.n_used, form.width
    for index in range(ints[N_SUBJECTS]):
        subject = read_subject(ints, floats, index)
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
        nudge = 1e-3 / trace
        fill(pointer(band, 0), band.size, 0.0)
        multiply_out(factor, size, width, band)
        _visit(form, subject, alias, band, own_curvature, nudge)
        if factorise(band, size, width):
            invert(band, size, width, inverse)
        _visit(form, subject, alias, inverse, own_echo, 0.0)
        for e in range(own_spread.size):
            pointer(own_echo, 0)[e] = (pointer(own_spread, 0)[e] - pointer(own_echo, 0)[e]) / nudge

        fill(pointer(vector, 0), size, 0.0)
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
                substitute(factor, size, width, vector)
                unfold(subject.ties, pointer(vector, 0), -1)


@cache
def compiled_leverage(order: int) -> Any:
    return export_kernel(leverage, order, 0, 8)
