"""Generated data with known factors."""

from sktensor_fusion.datasets._make_cp import make_cp

__all__ = ["make_cp"]
