"""The records and tables that the kernels of this folder share."""

import numpy as np

from pmprofile._native.kernels import layout

#: How a solve ends.
DONE, NO_STEP, TOO_FINE, IMPOSSIBLE, UNDETERMINED, NO_MODE, OUTSIDE_DOMAIN, NO_MEMORY = range(8)

#: The Gauss points of an interval, their weights, and the integrals up to each of Lagrange's polynomials.
POINTS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_LAGRANGE = np.linalg.inv(np.vander(POINTS, increasing=True))
PARTS = (POINTS[:, None] ** np.arange(1, 4) / np.arange(1, 4)) @ _LAGRANGE
#: Those polynomials at the Gauss points of the interval's two halves.
HALVES = np.vander(np.r_[POINTS, 1 + POINTS] / 2, 3, increasing=True) @ _LAGRANGE

#: The head of a setting. ALLOWED is the error of a subject's log-likelihood, and PRECISION that of the
#: gradient's linear solve, as a share. A subject may have LIMIT intervals. The others say where tables start:
#: NODES has the times that every mesh must have, and BOUNDS splits it by subject. ORDER has (row, series) in
#: the order of the nodes. JUMPS has, by state, whether it is kept and the column of theta that is added, or
#: -1. GUESSES has each subject's level and spread of the initial values; the spread is 0 if one is given.
#: FITTED is 0, or has for each subject (first entry, intervals, least loss, most loss) of MESHES and PATHS.
#: A solve starts from that path, and stands if its loss is in that range.
HANDLE, FIRST_SUBJECT, END_SUBJECT, ALLOWED, PRECISION, LIMIT = range(6)
NODES, BOUNDS, ORDER, JUMPS, GUESSES, FITTED, MESHES, PATHS, HEAD = range(6, 15)
PER_FIT = 4
#: A row of NODES. WIDTH reaches to the next node, and is 0 for a JUMP, which is otherwise -1. The node's data
#: are a range of ORDER. Then comes each input, as a cubic in the share of that width.
TIME, WIDTH, JUMP, FIRST_ROW, END_ROW, INPUTS = range(6)
PER_INPUT = 4
#: An entry of a mesh is an interval: the node that it follows, and its START and LENGTH in that one's width.
NODE, START, LENGTH, PER_ENTRY = range(4)
#: Each series' generated functions. See `_graph.generated.noise`.
DATUM, DATUM_BEND, DATUM_BACK, PER_SERIES = range(4)

#: A *cell* has the matrices of one interval, by the name of each one's offset, with its size for d states,
#: m sources and c columns. The first six are by Gauss point, and are scaled by the interval's length.
_CELL = {
    "stages": lambda d, m, c: 3 * d,  # the states there
    "columns": lambda d, m, c: 3 * (c + 2),  # the time, the inputs, the length, and the noise for u = 1
    "rates": lambda d, m, c: 3 * d,  # f + G w
    "jacobian": lambda d, m, c: 3 * d * d,  # its derivative in the states
    "gain": lambda d, m, c: 3 * d * m,  # and in u
    "inverse": lambda d, m, c: 9 * d * d,  # how the slopes answer a change of the rates
    "onward": lambda d, m, c: 3 * d * d,  # and how the next state does
    "transition": lambda d, m, c: d * d,  # Φ, the next state's derivative in this one
    "spread": lambda d, m, c: d * d,  # Q, the covariance that the noise gives it
    "damping": lambda d, m, c: d * d,  # T = inv(I + S Q), where S is all later data's information on it
    "damped": lambda d, m, c: d * d,  # T S
    "curvature": lambda d, m, c: d * d,  # W of the data at the interval's start
    "covariance": lambda d, m, c: d * d,  # of the state there, given all data
}
#: Vectors with a *block* for each entry of the mesh, besides the path.
VECTORS = ("right", "step", "residual", "direction", "image", "bent", "spare")

WORK = layout(
    # The model: its generated functions, this folder's `integrate`, and its sizes.
    "flow bend back domain series integrate d m n_columns n_theta n_row initial_at "
    # A block is the state, the three slopes times the length, the noise from `noise` on, and from `duals` on
    # the multipliers of the equations for that state and those slopes. It is `width` long.
    "noise duals width node_size cell_size scratch_size " + " ".join(_CELL) + " "
    # The inputs, and the subject's range of NODES. `effort` counts the passes over an interval.
    "setting theta rows subject first last effort "
    # The subject's mesh of `count` intervals, in arrays with room for `capacity`.
    "count capacity mesh path cells scratch " + " ".join(VECTORS),
    # F, and half the log determinant.
    "misfit volume",
)
WORK_WORDS = WORK.itemsize // 8

REPORT = layout(
    # All may be 0. By subject: the status, minus the log-likelihood, and the number of intervals.
    "statuses losses counts effort "
    # By node: the states and their covariance. If `drawn`, the states are one draw given the data, by `seed`.
    "states covariances drawn seed "
    # The subjects' meshes, paths and cells one after the other, as far as `room` entries hold them.
    "room used meshes paths cells "
    # By row, at the most likely path: g, its gradient in the states, and W.
    "terms"
)
REPORT_WORDS = REPORT.itemsize // 8


def sizes(d: int, m: int, n_columns: int, n_theta: int, n_row: int) -> dict[str, int]:
    """The fields of a `WORK` that follow from a model's sizes."""
    ends = np.cumsum([size(d, m, n_columns) for size in _CELL.values()]).tolist()
    own = {"d": d, "m": m, "n_columns": n_columns, "n_theta": n_theta, "n_row": n_row}
    own |= {"noise": 4 * d, "duals": 4 * d + 3 * m, "width": 8 * d + 3 * m, "cell_size": ends[-1]}
    # The parts of `scratch`, each of which holds a matrix, a block, or a datum's outputs.
    own["scratch_size"] = max(d * d + d + 1 + n_row, 3 * d * m, own["width"], n_theta)
    own["node_size"] = INPUTS + PER_INPUT * (n_columns - 1)
    return own | dict(zip(_CELL, [0, *ends], strict=False))
