tol: 1.0e-5
