"""A user's functions as traced programs, with their data made explicit."""
