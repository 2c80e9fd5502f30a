"""The two Runge-Kutta methods. Each has seven stages and order five, and its last stage is its result."""

import numpy as np
from scipy.integrate import RK45

STAGES = 7

#: Dormand and Prince (1980): the stages' weights and times, the error's weights, and the coefficients
#: of s, s², s³ and s⁴ in each stage's weight at a share s of the step.
EXPLICIT = np.zeros((STAGES, STAGES))
EXPLICIT[:6, :5], EXPLICIT[6, :6] = RK45.A, RK45.B
EXPLICIT_TIMES, EXPLICIT_ERROR, DENSE = np.r_[RK45.C, 1.0], np.array(RK45.E), np.array(RK45.P)

#: Kennedy and Carpenter's (2019) ESDIRK5(4)7L[2]SA₂, with the values that SUNDIALS lists. It is
#: L-stable, its first stage is explicit, and the others all have GAMMA on the diagonal.
GAMMA = 0.184
IMPLICIT = np.zeros((STAGES, STAGES))
IMPLICIT[np.tril_indices(STAGES, -1)] = [
    0.184,
    *[0.2221076477383247] * 2,
    *[-0.01404947538192627] * 2, -0.01709085093586415,
    *[-0.4083885925493148] * 2, 0.1664639982136296, 1.166271806289574,
    *[-0.5392907235588112] * 2, -0.2422344288454250, 1.488880611122515, 0.5563122281913184,
    *[-0.03946606910974030] * 2, 0.2726364902502427, 0.4321651725202882, 0.3524160862328891,
    -0.1622856107839395,
]  # fmt: skip
IMPLICIT_TIMES = np.minimum(np.r_[0, IMPLICIT[1:].sum(axis=1) + GAMMA], 1.0)
IMPLICIT_ERROR = np.r_[IMPLICIT[6, :6], GAMMA] - [
    *[-0.08068946656664736] * 2, 0.1828996846134355, 0.5170138737662310, 0.4265997313024543,
    -0.1043268579671350, 0.1391925014183090,
]  # fmt: skip
