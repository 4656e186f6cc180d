import gzip
import io
import zipfile

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

from lsqn.gallery import read_matrix
from lsqn.io.readers import read_vector
from tests.samples import MATRIX, MPS, MTX

SAVED = {
    "clean": str.encode,
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
}


@pytest.fixture
def write(tmp_path):
    def write(name, data):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / name

    return write


def npz(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def csr(**changes):
    parts = {"format": "csr", "shape": [1, 2], "data": [1.0], "indices": [0], "indptr": [0, 1]}
    return npz(**parts | changes)


def header_only(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue()


def zipped(data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("data.npy", data)
    return stream.getvalue()


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mps", MPS),
        ("my model é.MPS.GZ", "* é\n" + MPS.replace("\n", "\n* remark\n")),
        ("a.mtx", MTX),
        ("my matrix é.MM", MTX.upper().replace("\n", "\n% é\n")),
    ],
    ids=["mps", "commented mps", "mtx", "commented mtx"],
)
def test_a_matrix_reads_the_same_however_it_was_saved(write, saved, name, text):
    np.testing.assert_array_equal(read_matrix(write(name, SAVED[saved](text))).toarray(), MATRIX)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr"])
def test_what_scipy_saves_is_read(tmp_path, form):
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(MATRIX).asformat(form))
    path = (tmp_path / "a.npz").rename(tmp_path / "A.NPZ")
    np.testing.assert_array_equal(read_matrix(path).toarray(), MATRIX)


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
@pytest.mark.parametrize("A", [MATRIX, [[1, 2], [2, 3]], [[0, 2.0], [-2, 0]]])
def test_matrix_market_as_scipy_writes_it(tmp_path, form, A):
    mmwrite(tmp_path / "a.mtx", form(A))
    np.testing.assert_array_equal(sparse.csr_array(read_matrix(tmp_path / "a.mtx")).toarray(), A)


def test_a_pattern_is_a_matrix_of_ones(write):
    path = write("a.mtx", "%%MatrixMarket matrix coordinate pattern general\n1 2 1\n1 2\n")
    np.testing.assert_array_equal(read_matrix(path).toarray(), [[0, 1]])


def test_entries_that_highs_drops_are_mentioned(write):
    with pytest.warns(UserWarning, match="read as zero"):
        read_matrix(write("a.mps", MPS.replace("  .25", "1e-15")))


BAD_MATRICES = [
    ("a.mps", "", "empty"),
    ("a.mps", " \n", "empty"),
    ("a.mps", MPS[:200], "truncated"),
    ("a.mps.gz", gzip.compress(MPS.encode(), mtime=0)[:-20], "truncated"),
    ("a.mps", MTX, "not an MPS file"),
    ("a.mps", b"\x89PNG\0\0", "not a text file"),
    ("a.mps", MPS.replace(".25", "nan"), "nan"),
    ("a.mps", MPS.replace("X4        SECOND", "X4        THIRD "), "THIRD"),
    ("a.mps", MPS.replace("SECOND             .25", "FIRST              .25"), "duplicate"),
    ("a.txt", MTX, "known format"),
    ("a.mtx", MPS, "not a Matrix Market file"),
    ("a.mtx", MTX[:-12], "truncated"),
    ("a.mtx", MTX[:46], "truncated"),
    ("a.mtx", MTX + "1 2 3\n", "declares 7 entries, but holds 8"),
    ("a.mtx", MTX.replace("1.5", "1,5"), "'1 1 1,5' is not an entry"),
    ("a.mtx", MTX.replace("1.5", "nan"), "NaN at row 0, column 0"),
    ("a.mtx", MTX.replace("real", "integer"), "not an entry"),
    ("a.mtx", MTX.replace("real", "complex"), "complex"),
    ("a.mtx", MTX.replace("3 4 4", "3 9 4"), "out of bounds"),
    ("a.mtx", MTX.replace("3 4 7", "3 4000000000000 7"), "limit is 100,000,000"),
    ("a.mtx", MTX.replace("3 4 7", "3 4 700000000000"), "limit is"),
    ("a.npz", MTX, "not an .npz"),
    ("a.npz", csr()[:-30], "truncated"),
    ("a.npz", npz(A=np.eye(2)), "save_npz"),
    ("a.npz", csr(indices=[5]), "must be < 2"),
    ("a.npz", csr(data=[np.inf]), "infinity"),
    ("a.npz", csr(data=[None]), "Python objects"),
    ("a.npz", csr(shape=[1, 10**12]), "limit is"),
    ("a.npz", zipped(header_only((10**8,))), "truncated"),
]


@pytest.mark.parametrize(("name", "data", "cause"), BAD_MATRICES, ids=[c for *_, c in BAD_MATRICES])
def test_a_bad_matrix_file_is_named_with_the_cause(write, name, data, cause):
    with pytest.raises(ValueError, match=f"cannot read .*{name}: .*{cause}"):
        read_matrix(write(name, data))


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        read_matrix(tmp_path / "a.mps")
    with pytest.raises(IsADirectoryError, match="directory"):
        read_matrix(tmp_path)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    "text",
    [
        "# b\n1.5\n-2 # second\n3e0\n",
        "1.5, -2, 3\n",
        '"1.5";"\N{MINUS SIGN}2";"3";\n',
        "%%MatrixMarket matrix array real general\n3 1\n1.5\n-2\n3\n",
    ],
)
def test_a_vector_reads_the_same_however_it_was_saved(write, saved, text):
    np.testing.assert_array_equal(read_vector(write("b.txt", SAVED[saved](text))), [1.5, -2, 3])


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("b.txt", "1,5\n2,5\n", "decimal mark"),
        ("b.txt", "b\n1\n", "line 1 is not a list of numbers"),
        ("b.txt", "1,,2\n", "line 1 is not a list of numbers"),
        ("b.txt", "1\nnan\n", "NaN at index 1"),
        ("b.txt", "# nothing\n", "empty"),
        ("b.mtx", MTX, "one row or one column"),
        ("b.npy", "1 2 3", "not in NumPy's .npy format"),
        ("b.npy", header_only((10**13,)), "limit is"),
        ("b.npy", header_only((5,)), "truncated"),
    ],
)
def test_a_bad_vector_file_is_named_with_the_cause(write, name, data, cause):
    with pytest.raises(ValueError, match=f"cannot read .*{name}: .*{cause}"):
        read_vector(write(name, data))
