"""Batches under `vmap`, in which a member that has ended costs no more time."""
