"""Gradients of a solution, from its optimality conditions and not from its iterations."""
