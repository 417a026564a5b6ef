"""Pytree arithmetic, control flow, argument checks and compiler workarounds."""
