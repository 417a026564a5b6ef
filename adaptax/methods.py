"""The built-in methods as `Method` objects, to read or to vary with `dataclasses.replace`."""

from adaptax._momentum.methods import AOR_HB, C2M, GD, HB, ITEM, NAG, TMM

__all__ = ["AOR_HB", "C2M", "GD", "HB", "ITEM", "NAG", "TMM"]
