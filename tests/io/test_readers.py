import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from lsqn.gallery import read_matrix
from lsqn.io.readers import read_vector
from tests.samples import CSV, LP, MATRIX, MPS, MTX

SAVED = {
    "clean": str.encode,
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.replace("\N{MINUS SIGN}", "-").encode("cp1252"),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
}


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


def zipped(data, *names):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in names or ["data.npy"]:
            archive.writestr(name, data)
    return stream.getvalue()


def saved_by(save, value, **options):
    save(stream := io.BytesIO(), value, **options)
    return stream.getvalue()


def dense(A):
    return sparse.csr_array(A).toarray()


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mps", MPS),
        ("my model é.MPS.GZ", "* é\n" + MPS.replace("\n", "\n* remark\n")),
        ("a.mtx", MTX),
        ("my matrix é.MM", MTX.upper().replace("\n", "\n% é\n")),
        ("a.lp", "\\ é\n" + LP),
        ("a.csv", "Größe é\n" + CSV),
    ],
    ids=["mps", "commented mps", "mtx", "commented mtx", "lp", "csv"],
)
def test_a_matrix_reads_the_same_however_it_was_saved(write, saved, name, text):
    np.testing.assert_array_equal(dense(read_matrix(write(name, SAVED[saved](text)))), MATRIX)


FILES = {
    "a.qps": MPS.encode(),
    "a.lp": LP.encode(),
    "a.mtx": MTX.encode(),
    "matrix market.txt": MTX.encode(),
    "a.csv": CSV.encode(),
    "a.npy": saved_by(np.save, MATRIX),
    "by columns.npy": saved_by(np.save, np.asfortranarray(MATRIX, ">f4")),
    "a.npz": saved_by(sparse.save_npz, sparse.csr_array(MATRIX)),
    "only.mat": saved_by(savemat, {"C": MATRIX, "title": "text"}),
    "named.mat": saved_by(savemat, {"b": [1], "A": sparse.csc_array(MATRIX)}, do_compression=True),
    "collection.mat": saved_by(savemat, {"Problem": {"A": sparse.csc_array(MATRIX), "id": 1}}),
}


@pytest.mark.parametrize("packing", ["", ".gz", ".bz2", ".xz", ".zip"])
@pytest.mark.parametrize("name", FILES)
def test_every_format_is_read_under_every_compression(write, name, packing):
    packers = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}
    pack = packers.get(packing, lambda data: zipped(data, f"folder/{name}", "__MACOSX/._a"))
    path = write(name + packing, pack(FILES[name]))
    np.testing.assert_array_equal(dense(read_matrix(path)), MATRIX)


def numbered(table, separator=","):
    return "".join(f"{k}{separator}{row}\n" for k, row in enumerate(table.splitlines()))


FLOATS = "".join(",".join(str(float(a)) for a in row) + "\n" for row in MATRIX)
TABLES = {
    "spaces": CSV.replace(",", "  "),
    "tabs": CSV.replace(",", "\t"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "heading": "x1,x2,x3,x4\n" + CSV,
    "title and heading": "Flows in 2026,,,\n,,,\nx1,x2,x3,x4\n" + CSV,
    "pandas": ",0,1,2,3\n" + numbered(CSV),
    "r": '"","V1","V2","V3","V4"\n' + "".join(f'"row",{row}\n' for row in CSV.split()),
    "short heading": "a b c d\n" + numbered(CSV.replace(",", " "), " "),
    "short heading of numbers": "  0 1 2 3\n" + numbered(CSV.replace(",", " "), " "),
    "years": ",2023,2024,2025,2026\n" + numbered(FLOATS),
    "title of three words": "Flows in March\n" + CSV.replace(",", " "),
    "title with numbers": "Matrix of 3 x 4 flows, 1 5 2026\n=====\n" + CSV.replace(",", " "),
    "thousands": CSV.replace("1000", '"1,000.0"'),
    "further right": "".join(f",{row},\n" for row in CSV.split()),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_is_read_as_people_write_it(write, form):
    np.testing.assert_array_equal(dense(read_matrix(write("a.csv", TABLES[form]))), MATRIX)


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


def test_fortran_exponents_are_read(write):
    path = write("a.mtx", "%%MatrixMarket matrix array real general\n1 2\n2.5D3\n-4d-1\n")
    np.testing.assert_array_equal(dense(read_matrix(path)), [[2500, -0.4]])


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
    ("a.pdf", MTX, "known format"),
    ("a.xlsx", zipped(b""), "save it as CSV"),
    ("a.zip", zipped(CSV, "a.csv", "b.csv"), "holds 2: a.csv, b.csv"),
    ("a.csv.xz", lzma.compress(CSV.encode())[:-20], "truncated"),
    ("a.csv", CSV.replace("1.5", ""), "line 1 .* first one is missing"),
    ("a.csv", CSV.replace("1.5", "about 1.5"), "line 1 is not a list"),
    ("a.csv", CSV.replace("-2", ""), "line 1 .* a field is empty"),
    ("a.csv", CSV.replace("0.25", "#DIV/0!"), "line 3 .*#DIV/0!"),
    ("a.csv", CSV.replace("0.25", "25%"), "line 3 .*25%"),
    ("a.csv", CSV.replace("0.25", "0,25"), "line 3 has 5 fields, but line 1 has 4"),
    ("a.csv", "u,v,w\n1,2,\n3,4,\n", "column 'w' is empty"),
    ("a.csv", "(1.5),(2e3)\n3,4\n", r"line 1 .*\(1.5\)"),
    ("a.csv", "\N{EM DASH}1,\N{EM DASH}2\n3,4\n", "line 1 is not a list"),
    ("a.txt", "1 2 ! supply\n3 4\n", "line 1.* a title or a row"),
    ("a.txt", "about 1,5 2\nsecond\n3 4\n", "line 1.*may be a title"),
    ("a.csv", "1;1,000\n2;3\n", "decimal mark or separate thousands"),
    ("a.csv", "1.5;1,5\n", "two decimal marks"),
    ("a.csv", "row,col,value\n1,1,5\n", "list of entries"),
    ("a.csv", "0,1,2,3\n" + CSV, "numbers of its columns"),
    ("a.csv", "0,1\n1.5,2.0\n", "'0,1', may be a row of the matrix"),
    ("a.csv", "1,2,3,4\n" + FLOATS, "numbers of its columns"),
    ("a.csv", numbered(FLOATS), "number its rows"),
    ("a.csv", "ID,u,v\n10,1,2\n35,3,4\n", "number its rows"),
    ("a.mat", saved_by(savemat, {"B": MATRIX, "C": MATRIX}), "B, C, so it is not clear"),
    ("a.mat", FILES["only.mat"][:200], "truncated"),
    ("a.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400), "-v7"),
    ("a.npy", saved_by(np.save, np.ones((2, 2, 2))), "2, 2, 2"),
    ("a.mtx", "%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "declares 3 entries"),
    ("a.mtx", MTX.replace("general", "symmetric").replace("3 4 7", "4 4 8") + "1 2 1", "both"),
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
        "Nachfrage für März\nb\n1,5\n-2,0\n3\n",
        "1,5;-2;3\n",
        ",b\n0,1.5\n1,-2\n2,3\n",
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
        ("b.txt", "1\n#N/A\n3\n", "line 2 .*#N/A"),
        ("b.txt", "NA\n2\n3\n", "line 1 .*NA"),
        ("b.txt", "b =\n\n   1.0e+03 *\n\n  1.2\n  3.4\n", r"line 3 .* it has '\*'"),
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


def test_a_value_that_was_taken_for_a_heading_is_named(write):
    with pytest.raises(ValueError, match="line 1, 'one', was taken for a heading"):
        read_vector(write("b.txt", "one\n2\n3\n"), size=3)
    with pytest.raises(ValueError, match="if the 0 on line 1 is a heading"):
        read_vector(write("b.txt", "0\n1.0\n2.0\n"), size=2)


def test_small_whole_numbers_are_not_taken_for_labels(write):
    A = read_matrix(write("a.csv", "1,2,3\n2,5,6.5\n3,8,9\n"))
    np.testing.assert_array_equal(dense(A), [[1, 2, 3], [2, 5, 6.5], [3, 8, 9]])


def test_a_mat_file_serves_for_several_vectors(write):
    path = write("all.mat", saved_by(savemat, {"A": MATRIX, "b": [1, 2, 3], "x0": [[4], [5]]}))
    assert (read_vector(path).tolist(), read_vector(path, "x0").tolist()) == ([1, 2, 3], [4, 5])
