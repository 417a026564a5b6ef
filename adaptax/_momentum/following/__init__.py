"""Following the parameters, in an optax loop that may change each update."""
