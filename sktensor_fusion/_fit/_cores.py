"""Least squares in the cores of block terms, given their factors."""

import numpy as np

from sktensor_fusion._forms._protocol import TensorData
from sktensor_fusion._typing import Array, Factors
from sktensor_fusion.kernels._equations import NormalEquations
from sktensor_fusion.kernels._products import khatri_rao_gram
from sktensor_fusion.models._layout import TermLayout


def core_equations(layout: TermLayout, of_fibres: NormalEquations, factor: Array, axis: int) -> NormalEquations:
    """Turn the equations of the cores' fibres along ``axis``, whose factor is given, into those of their entries."""
    fibre, column, free = layout.fibres[axis].of_entry, layout.entries.columns[axis], layout.entries.is_free
    rhs = (factor.conj().T @ of_fibres.rhs)[column, fibre]
    if of_fibres.gram.ndim == 2:
        gram = khatri_rao_gram([factor])[np.ix_(column, column)] * of_fibres.gram[np.ix_(fibre, fibre)]
    else:
        moments = np.tensordot(factor[:, :, None] * factor.conj()[:, None], of_fibres.gram, (0, 0))
        gram = moments[column[:, None], column, fibre[:, None], fibre]
    rhs = rhs - gram[~free].sum(axis=0)  # The entries that are not free are 1.
    return NormalEquations(gram[np.ix_(free, free)], rhs[None, free], of_fibres.eps)


def best_cores(data: TensorData, layout: TermLayout, factors: Factors) -> Array:
    """Return the least-squares entries of the cores as one row, the last array of the layout."""
    last = layout.order - 1
    columns = [factor[:, indices] for factor, indices in zip(factors, layout.fibres[last].columns, strict=True)]
    return core_equations(layout, data.normal_equations(columns, last), factors[last], last).solve()
