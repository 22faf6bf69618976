"""Interior-point solves of the relaxations, through CVXPY. Their dual points are checked like any other."""
