""" "auto": the quasi-Newton metrics, their line search, and when each is worth its time."""
