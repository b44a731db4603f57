import h5py
import numpy as np
import pytest
import scipy.sparse
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from sktensor_fusion import IncompleteTensor, SparseTensor
from sktensor_fusion.io import read_tensor
from tests.helpers import normal, random_factors, to_array

X = normal((4, 3, 2))


def save_hdf5_mat(path, variables):
    """Lay the file out as MATLAB's save -v7.3 does."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            stored = np.rec.fromarrays([array.real, array.imag], names="real,imag") if array.dtype == complex else array
            is_text = array.dtype.kind == "U"
            file[name] = np.uint16([[104], [105]]) if is_text else stored.T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
            file[name].parent.attrs["MATLAB_class"] = np.bytes_("struct")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


SAVERS = [savemat, save_hdf5_mat, save_npz]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.mat"


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize("array", [X, X.astype("f"), X + 2j, np.where(X > 0, X, np.nan)])
def test_the_only_array_of_numbers_needs_no_name(save, array, path):
    save(path, {"note": np.array("hi"), "X": array})
    np.testing.assert_array_equal(read_tensor(path), array, strict=True)


@pytest.mark.parametrize("save", SAVERS)
def test_one_of_several_is_asked_for(save, path):
    save(path, {"X": X, "y": X[0], "note": np.array("hi")})
    np.testing.assert_array_equal(read_tensor(path, variable="y"), X[0])
    with pytest.raises(ValueError, match=r"'X' of shape \(4, 3, 2\), 'y' of shape \(3, 2\).*variable='X'"):
        read_tensor(path)
    with pytest.raises(ValueError, match="no variable 'x', only 'X'"):
        read_tensor(path, variable="x")
    with pytest.raises(ValueError, match=r"'note' .* numbers"):
        read_tensor(path, variable="note")
    with pytest.raises(ValueError, match=r"shape is \(2, 2\)"):
        read_tensor(path, variable="X", shape=(2, 2))


@pytest.mark.parametrize("save", SAVERS)
def test_a_file_cut_short_is_refused(save, path):
    save(path, {"X": X})
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=r"data.mat is .*damaged or incomplete"):
        read_tensor(path)


def test_npy(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, np.asfortranarray(X))
    found = read_tensor(path)
    assert type(found) is np.ndarray
    np.testing.assert_array_equal(found, X)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        read_tensor(path)


def test_nothing_is_unpickled(tmp_path):
    class Trace:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    objects = np.array([Trace()])
    np.save(tmp_path / "x.npy", objects)
    np.savez(tmp_path / "x.npz", objects=objects, X=X)
    for name, variable in ("x.npy", None), ("x.npz", "objects"):
        with pytest.raises(ValueError, match="holds Python objects"):
            read_tensor(tmp_path / name, variable=variable)
    np.testing.assert_array_equal(read_tensor(tmp_path / "x.npz"), X)
    assert not (tmp_path / "ran").exists()


def test_fields_and_cells_have_matlabs_names(path):
    cells = np.empty(2, object)
    cells[:] = X, np.uint8([[200, 100]])
    savemat(path, {"data": {"X": X, "runs": cells, "empty": {}}})
    np.testing.assert_array_equal(read_tensor(path, variable="data.X"), X)
    assert (2 * read_tensor(path, variable="data.runs{2}")).tolist() == [[400, 200]]
    save_hdf5_mat(path, {"data/X": X, "y": X[0]})
    np.testing.assert_array_equal(read_tensor(path, variable="data.X"), X)


def test_version_4_sparse_matrices_and_text_named_mat(path):
    savemat(path, {"A": X[0]}, format="4")
    np.testing.assert_array_equal(read_tensor(path), X[0])
    savemat(path, {"A": scipy.sparse.csc_array([[0, 2.0], [3, 0]])})
    assert isinstance(read_tensor(path), SparseTensor)
    assert isinstance(read_tensor(path, unlisted="unknown"), IncompleteTensor)
    assert read_tensor(path).to_dense().tolist() == [[0, 2], [3, 0]]
    path.write_text("matrix\n2\n1 2\n3 4\n")
    assert read_tensor(path).tolist() == [[3, 4]]


def test_objects_of_the_tensor_toolbox(path):
    def instance(kind, fields):
        record = np.empty((1, 1), [(name, object) for name in fields])
        for name, content in fields.items():
            record[name][0, 0] = content
        return MatlabObject(record, kind)

    factors = np.empty(3, object)
    factors[:] = random_factors(X.shape, 2)
    variables = {
        "T": instance("tensor", {"data": X[..., 0], "size": [4.0, 3, 1]}),
        "S": instance("sptensor", {"subs": [[1.0, 2], [2, 3]], "vals": [[5.0], [7]], "size": [2.0, 3]}),
        "K": instance("ktensor", {"lambda": [[2.0], [3]], "u": factors}),
    }
    savemat(path, variables)
    expected = {"T": X[..., :1], "S": [[0, 5, 0], [0, 0, 7]], "K": np.einsum("r,ir,jr,kr", [2, 3], *factors)}
    for name, array in expected.items():
        np.testing.assert_allclose(to_array(read_tensor(path, variable=name)), array)
