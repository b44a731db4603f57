"""Data that starts derive from the given data: its residual, and itself with less uneven weights."""

import dask.array
import numpy as np
import pytest

from sktensor_fusion import WeightedTensor
from sktensor_fusion._forms._convert import as_data
from sktensor_fusion._forms._entrywise import EntryData
from sktensor_fusion.tensors._input import check_any_tensor
from tests.helpers import dense, normal, random_factors, with_gaps

SHAPE = (9, 8, 7)


def form_of(X):
    return as_data(check_any_tensor(X))[0]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("storage", ["array", "blocks"])
def test_the_residual_is_the_data_less_the_model(storage, share, dtype):
    X, model = with_gaps(normal(SHAPE, dtype), share), random_factors(SHAPE, 70, dtype)
    data = form_of(X if storage == "array" else dask.array.from_array(X, 5))
    forms = [data, EntryData(data.cells())] if share and storage == "array" else [data]
    other = random_factors(SHAPE, 2, dtype, seed=1)
    for form in forms:
        expected = np.nansum(np.abs(X - dense(model) - dense(other)) ** 2)
        assert form.residual(model).squared_error(other) == pytest.approx(expected)
        assert form.residual(model).sum_of_squares == pytest.approx(np.nansum(np.abs(X - dense(model)) ** 2))


def test_tempering_caps_the_weights_at_their_median():
    X, weights = normal(SHAPE), np.exp(3 * normal(SHAPE, seed=1))
    tempered = form_of(WeightedTensor(X, weights)).tempered()
    assert tempered.sum_of_squares == pytest.approx(np.sum(np.minimum(weights, np.median(weights)) * X**2))


@pytest.mark.parametrize(
    "X", [normal(SHAPE), with_gaps(normal(SHAPE)), dask.array.from_array(with_gaps(normal(SHAPE)))]
)
def test_data_without_weights_needs_no_tempering(X):
    data = form_of(X)
    assert data.tempered() is data
