"""Warnings of this package. Reaching ``max_iter`` gives scikit-learn's ``ConvergenceWarning``."""

__all__ = ["AsymmetryWarning", "DegeneracyWarning", "EmptySliceWarning", "LabelWarning", "UniquenessWarning"]


class AsymmetryWarning(UserWarning):
    """The data lacks the symmetry that the model has, or has none to find."""


class DegeneracyWarning(UserWarning):
    """Components grow and cancel one another, or the model grows in the gaps, so it cannot be interpreted."""


class EmptySliceWarning(UserWarning):
    """An index of some axis has no observed cell, so a fallback stands in for it."""


class LabelWarning(UserWarning):
    """Labels may have been misread: two things were paired by position despite them, or they are out of order."""


class UniquenessWarning(UserWarning):
    """There are too few equations to determine the solution."""
