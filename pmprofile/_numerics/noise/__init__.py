"""The likelihood of an ODE with noise in the dynamics, by Laplace's method over its paths.

On each interval of a mesh the path is a cubic that obeys x' = f + G w at three Gauss points. The noise w
there is a multiple of standard normal values u. With F the minimum of |u|²/2 + Σ g, J the derivative in u
of the states at the data, and W the curvature of g,

    log L = -F - log det(I + J'WJ) / 2.

`filtering` makes a mesh and a first path, `mode` takes it to that minimum, and `gradient` differentiates
the result. `integral` joins them, and halves the mesh until the value stands.
"""
