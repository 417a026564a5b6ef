"""The built-in methods as `Method` objects: GD, NAG, HB, TMM, C2M, ITEM and AOR_HB."""

from adaptax._momentum.methods import AOR_HB, C2M, GD, HB, ITEM, NAG, TMM

__all__ = ["AOR_HB", "C2M", "GD", "HB", "ITEM", "NAG", "TMM"]
