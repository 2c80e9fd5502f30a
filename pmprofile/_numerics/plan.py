"""The records through which compiled code sees a model and is told what to do.

A march keeps all its numbers in one vector: the states, the time, and then the *values*. Those are a
subject's row of theta, followed by cells for what changes on the way, such as an infusion's rate or
the position of a switch. A model's generated functions take (states, time, values, seed, out, sums).
"""

import numpy as np

from pmprofile._native.kernels import layout

#: How a march ends.
DONE, UNDEFINED, BLOW_UP, TOO_MANY_STEPS, OUTSIDE_DOMAIN, SLIDING, NO_REST, NO_CYCLE, BAD_EVENT = range(9)
PILED_UP, SUNK = 9, 10

#: The kinds of row in the table of events, in the order in which they act at one time. Observations
#: at that time come after STEADY and before RESTART. A PAUSE only makes the steps short again.
SETTLE, START, STEADY, RESTART, CORNER, RESET, ADD, RULE, PAUSE = range(9)
#: The columns of that table. TARGET, FLOW and each `_AT` are positions in the march's vector, or -1.
#: A row happens at TIME plus the cells TIME_AT and LAG_AT, and its amount is AMOUNT plus AMOUNT_AT.
#: A CORNER sets an input's level to its amount, and has WIDTH to reach NEXT plus NEXT_AT by NEXT_TIME.
#: An ADD with a duration raises the cell FLOW for that long. WIDTH is its period, if it is steady.
#: If it is superposed on the history too, it shares a number in NEXT with its STEADY row.
KIND, TARGET, TIME, TIME_AT, LAG_AT, DURATION_AT, FLOW, AMOUNT, AMOUNT_AT, NEXT, NEXT_AT, WIDTH = range(12)
NEXT_TIME, EVENT_COLUMNS = 12, 13

#: A switch's position is 1 where its argument is ABOVE or AT_LEAST zero, or is the argument's FLOOR.
ABOVE, AT_LEAST, FLOOR = range(3)
#: How that argument depends on the time. One that is BENT is curved in the states alone.
UNTIMED, STRAIGHT, CURVED, BENT = range(4)

PLAN = layout(
    # Sizes: states, theta, the march's vector. Then where in that vector some groups of cells start.
    "d n_theta size initial_at flows_at n_flows home_at modes_at spare_at "
    # Generated functions: f, seed . df, the entries of df/dx and df/dvalues, and a test of f's domain.
    "rhs back jacobian forcing outside "
    # A step and its adjoint for eight subjects side by side, if the model is marched so (see `abreast`).
    "step_in_lanes back_in_lanes "
    # If f is A x + b (see `linear`): `back` and `forcing` for that, and a bit for each state f never reads.
    "linear_back linear_forcing unread "
    # By entry of df/dx: row, column, place in the LU factor, and the entry opposite. Likewise df/dvalues.
    "n_jacobian jacobian_at n_forcing forcing_at "
    # The pattern of the LU factor (see `sparse`), whether f reads the time, a switch is curved, and
    # neither f nor an input changes with the time.
    "n_factor order row_starts diagonals columns timed curved autonomous "
    # The switches' arguments and then the conditions of triggered events, with sparse derivatives.
    "switches switch_slopes n_switches n_triggers switch_kinds switch_bounds switch_at trigger_rules "
    # The new values that events with formulas give, by rule and then target, with sparse derivatives.
    "rules rule_slopes rule_starts rule_targets rule_bounds rule_at n_scratch "
    # Pairs of cells to exchange while a subject settles before t0; the events; the intervals' lengths.
    "n_swaps swaps event_bounds events spans "
    # The data (see `rows`): each subject's distinct times, and the series.
    "n_subjects n_rows n_row stop_bounds stop_times row_stops n_series series row_bounds row_work "
    "n_arguments "
    # Kernels that are compiled apart, and the spline's pointwise code.
    "march together leap leap_back leap_forward row_sums pointwise spline spline_back",
    # What an implicit step costs, in explicit ones.
    "implicit_cost",
)

#: What a job does with each subject's path: nothing more; pull `cotangent` back into `gradient`; or
#: the same for the log-likelihood's own cotangent, which also tells how accurate that is.
PATH, PULL_BACK, LIKELIHOOD = range(3)

JOB = layout(
    # For each of `count` marches: its subject (0: all in turn), theta, and share of the sorted `times`.
    "task count subjects theta bounds times "
    # If given, the time at which each march starts from the initial values in theta.
    "origins "
    # By time and state: the path, and its cotangent. `gradient` is like theta, and `rows` is the data.
    "states cotangent gradient rows "
    # Directions in which the `seeded` columns of theta move, by march, column and direction, and the
    # path's derivatives along them, by time, state and direction.
    "n_directions n_seeded seeded seeds slopes "
    # If given, the times of events and of the switches' flips are written here, after their count.
    # With `resting`, f is taken as zero, which leaves the flips that depend on the time alone.
    "flips n_flips resting "
    # The most steps for one march; each march's status; the steps taken, in the cost of explicit ones.
    "limit status work",
    # The relative tolerance; the share of a state's peak below which its error is absolute; and the
    # error that is allowed in the log-likelihood, for which those two are tightened, and its estimate.
    "tolerance floor allowed error",
)

#: A series' row in `plan.series`: its generated functions (see `rows`), and where their results go.
SERIES = layout("arguments law slope information n_arguments n_entries entries")


def blank_events(count: int) -> np.ndarray:
    table = np.zeros((count, EVENT_COLUMNS))
    table[:, [TARGET, TIME_AT, LAG_AT, DURATION_AT, FLOW, AMOUNT_AT, NEXT_AT]] = -1
    return table
