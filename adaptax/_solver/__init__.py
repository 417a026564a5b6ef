"""A whole solve: the problem, the loop, when it stops, its derivatives and its result."""
