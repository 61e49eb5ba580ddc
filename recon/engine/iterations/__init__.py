"""The state of a run and one step on it: Algorithms 3.4 and 3.11, and the reduced form of the first."""
