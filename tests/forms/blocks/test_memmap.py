import subprocess
import sys

import numpy as np
import pytest

from sktensor_fusion import CPD, PCWALS, MultiwayScaler, PartitionedTensor, TensorImputer
from sktensor_fusion.tensors import _input, _partitioned
from tests.forms.blocks.cases import NAMES, SHAPE, assert_same_fit, started
from tests.helpers import assert_close, peak_memory, planted, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::sktensor_fusion.exceptions.DegeneracyWarning")


@pytest.fixture
def mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(_input, "MAX_WHOLE_MAP", 100)

    def mapped(values, cells=1500):
        monkeypatch.setattr(_partitioned, "BLOCK_CELLS", cells)
        np.save(tmp_path / "x.npy", values)
        return np.load(tmp_path / "x.npy", mmap_mode="r")

    return mapped


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("arrange", "cells"), [(np.asfortranarray, 1500), (with_gaps, 300)])
def test_the_results_of_memory(name, arrange, cells, mapped):
    values = arrange(planted(SHAPE, noise=0.1))
    assert_same_fit(started(name), mapped(values, cells), values)


@pytest.mark.slow
def test_memory_is_bounded_by_the_blocks(mapped):
    values = with_gaps(planted((200, 60, 50)))
    data, fit = mapped(values, 2**14), CPD(tol=1e-3, random_state=0)
    assert peak_memory(lambda: fit.fit(data).score(data)) < values.nbytes / 3
    assert fit.relative_error_ < 1e-6


def test_tensors_come_back_as_arrays_unless_they_are_wrapped(mapped):
    values = with_gaps(planted(SHAPE))
    data, scaler = mapped(values), MultiwayScaler(scale=1).fit(values)
    assert_close(TensorImputer(CPD(random_state=0)).fit_transform(data), planted(SHAPE), 1e-6)
    assert_close(scaler.transform(data), scaler.transform(values))
    assert_close(scaler.transform(PartitionedTensor(data)).to_dense(), scaler.transform(values))
    filled = TensorImputer(CPD(random_state=0)).fit_transform(PartitionedTensor(data, 2.0))
    assert isinstance(filled, PartitionedTensor)
    assert_close(filled.to_dense(), planted(SHAPE), 1e-6)
    square = planted((6, 6, 6), 1)
    assert PCWALS(1).fit(mapped(square * square.mT)).symmetry_


@pytest.mark.slow
def test_dask_is_not_needed(tmp_path):
    np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.uint8, (65, 512, 512))[:] = 3
    script = f"""
import sys, tracemalloc, numpy
sys.modules["dask"] = None
from sktensor_fusion import CPALS
tracemalloc.start()
fit = CPALS(1, init="random").fit(numpy.load({str(tmp_path / "x.npy")!r}, mmap_mode="r"))
assert fit.relative_error_ < 1e-10 and tracemalloc.get_traced_memory()[1] < 65 * 512 * 512 * 8 / 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)
