# The task and the engine choose everything else.
tol: 1.0e-3
