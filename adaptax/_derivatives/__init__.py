"""Implicit derivatives of a solution, with or without constraints."""
