"""Fitted models, which can be evaluated without the estimator that found them."""

from sktensor_fusion.models._cp import CPModel

__all__ = ["CPModel"]
