"""The profiled likelihood: the states are a spline that is fitted to the data and the ODE together."""
