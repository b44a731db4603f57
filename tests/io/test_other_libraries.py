import numpy as np
import pytest
import tensorly
from tensorly.cp_tensor import CPTensor, cp_mode_dot, cp_permute_factors
from tensorly.tucker_tensor import TuckerTensor

from sktensor_fusion import CPD, CPModel
from sktensor_fusion.io import read_tensor, write_tensor
from tests.helpers import normal, planted, random_factors

FACTORS = random_factors((4, 3, 2), 2)


@pytest.mark.parametrize("model", [CPModel(None, FACTORS), CPTensor((np.array([2.0, 3]), FACTORS))])
def test_any_cp_model_is_written(model, tmp_path):
    write_tensor(tmp_path / "model.txt", model)
    np.testing.assert_allclose(read_tensor(tmp_path / "model.txt").to_dense(), tensorly.cp_to_tensor(model))


def test_another_model_of_tensorly_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match="cannot hold a TuckerTensor"):
        write_tensor(tmp_path / "model.txt", TuckerTensor((normal((2, 2, 2)), FACTORS)))


def test_tensorly_permutes_a_fitted_model():
    model = CPD(2, random_state=0).fit(planted()).model_
    before = model.to_dense()
    reverse = CPModel(model.weights[::-1], [factor[:, ::-1] for factor in model.factors])
    permuted, (order,) = cp_permute_factors(reverse, model)
    assert order.tolist() == [1, 0]
    np.testing.assert_array_equal(permuted.factors[1], reverse.factors[1])
    np.testing.assert_array_equal(model.to_dense(), before)


@pytest.mark.parametrize("rows", [(), (2,)])
def test_tensorly_multiplies_a_fitted_model(rows):
    model = CPD(2, random_state=0).fit(planted()).model_
    multiplier = normal((*rows, model.shape[1]))
    expected = tensorly.tenalg.mode_dot(model.to_dense(), multiplier, 1)
    np.testing.assert_allclose(cp_mode_dot(model, multiplier, 1, copy=True).to_tensor(), expected)
    with pytest.warns(UserWarning, match="changed this model in place.*copy=True"):
        np.testing.assert_allclose(cp_mode_dot(model, multiplier, 1).to_dense(), expected)
    with pytest.raises(AttributeError, match="follows from its factors"):
        model.shape = (1, 1, 1)
