"""The two PDE problems of Wagner, Latz, Papaioannou and Ullmann's paper on MLSIS."""

from .diffusion import diffusion_1d
from .flow_cell import flow_cell_2d

__all__ = ["diffusion_1d", "flow_cell_2d"]
