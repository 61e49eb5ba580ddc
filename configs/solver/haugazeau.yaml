# Algorithm 3.11.
method: haugazeau
