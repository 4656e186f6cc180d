"""Tables that could mean two things, and those that only look so."""

import numpy as np
import pytest
from scipy import sparse

from lsqn.gallery import read_matrix
from lsqn.io.readers import read_vector


def rows_of(path):
    return sparse.csr_array(read_matrix(path)).toarray().tolist()


@pytest.mark.parametrize(
    ("text", "shape", "readings"),
    [
        ("0,1,2\n3,4,1\n5,6,2\n", (3, 3), "line 1, .* a row of the matrix, but may be the labels"),
        ("Flows\n0,1\n3,4\n", (2, 2), "line 2, .* a row of the matrix, but may be the labels"),
        ("2025,2026\n3,4\n", (2, 2), "a row of the matrix, but may be the labels"),
        ("1,2,3,4\n3,4,1,0\n", (2, 4), "a row of the matrix, but may be the labels"),
        ("2 2\n5 1\n3 4\n", (3, 2), "a row of the matrix, but may be its shape"),
        ("name,a,b\n0,3,4\n1,5,6\n", (2, 3), "'name', is read as part .* may label its rows"),
        ("node,a\n10,3.5\n35,5.0\n", (2, 2), "'node', is read as part .* may label its rows"),
        (",level,a\n0,0,3\n1,1,5\n", (2, 2), "'level', is read as part .* may label its rows"),
        ("0,3,4,1\n1,5,6,1\n2,7,9,0\n", (3, 4), "part of the matrix, but may label its rows"),
        ("1 1 2.5\n2 2 -1.5\n1 4 7.0\n", (3, 3), "matrix of 3 x 3, but may list the row"),
        ("from,to,w\n1,1,2\n2,2,1\n1,4,7\n2,3,1\n", (4, 3), "4 x 3, but may list the row"),
        (",a,b\nu,5,2\nv,3,4\nTotal,8,6\n", (3, 2), "line 4, .* may hold its totals"),
        ("a,b,Sum\n5,2,7\n3,4,7\n", (2, 3), "'Sum' is read as part .* may hold its totals"),
        ("5 kg,2 kg\n7,2\n3,4\n", (2, 2), "skipped as a heading, but may be a row of numbers"),
        ("5 kg 2 kg\n7 2\n3 4\n", (2, 2), "skipped as a heading, but may be a row of numbers"),
        ("1.250;2.000\n3.100;4\n", (2, 2), "'1.250' .* decimal point, but may be 1250"),
        ("1,250,2,000\n3,100,4,500\n", (2, 4), "4 numbers, but may be fewer with commas"),
        ("1 250\t2 500\n3 100\t4 700\n", (2, 4), "4 numbers, but may be fewer with spaces"),
        ("1 250,2 000\n3 100,4 700\n", (2, 3), "3 numbers, but may be fewer with spaces"),
    ],
)
def test_a_warning_names_both_readings(write, text, shape, readings):
    with pytest.warns(UserWarning, match=f"a.csv: .*{readings}"):
        assert read_matrix(write("a.csv", text)).shape == shape


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("0.0,1.0,2.0\n3,4,1\n", [[0, 1, 2], [3, 4, 1]]),
        ("# name: flows\n# type: dense\n5,2\n", [[5, 2]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("0,1,1\n1,0,1\n", [[0, 1, 1], [1, 0, 1]]),
        ("x1,x2\n0,3\n1,5\n", [[0, 3], [1, 5]]),
        (",0,1\n0,0,1\n1,1,5\n", [[0, 1], [1, 5]]),
        ("1.250 2.000\n3.100 4.000\n", [[1.25, 2], [3.1, 4]]),
        ("1 250 300\n4 500 600\n", [[1, 250, 300], [4, 500, 600]]),
        ("1\xa0250\t2\xa0000\n3\xa0100\t4\xa0000\n", [[1250, 2000], [3100, 4000]]),
        ("1 250\t2\n3\t4\n", [[1250, 2], [3, 4]]),
        ("1 250;2 500,5\n3;4\n", [[1250, 2500.5], [3, 4]]),
    ],
)
def test_a_clear_table_is_read_without_a_warning(write, text, matrix):
    assert rows_of(write("a.csv", text)) == matrix


def test_the_size_of_a_vector_settles_a_doubt(write):
    path = write("b.csv", "5 kg\n2\n3\n")
    assert read_vector(path, size=2).tolist() == [2, 3]
    with pytest.warns(UserWarning, match="numbers with units"):
        read_vector(path)
    assert read_vector(write("b.csv", "1 250\n2 000\n")).tolist() == [1250, 2000]


def saved(name, kind, body, **keywords):
    lines = (f"# {key}: {value}\n" for key, value in keywords.items())
    return f"# name: {name}\n# type: {kind}\n{''.join(lines)}{body}\n\n\n"


CREATED = "# Created by Octave 9.2.0, Fri Jan 02 10:00:00 2026 UTC\n"
SPARSE = saved("S", "sparse matrix", "1 1 2.5\n2 2 -1\n1 3 7", nnz=3, rows=2, columns=3)
DENSE = saved("A", "matrix", " 0 1 2\n 3 4 5", rows=2, columns=3)


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        (SPARSE, [[2.5, 0, 7], [0, -1, 0]]),
        (SPARSE + saved("s", "string", "words", elements=1) + DENSE, [[0, 1, 2], [3, 4, 5]]),
        (saved("D", "diagonal matrix", "3\n4", rows=2, columns=3), [[3, 0, 0], [0, 4, 0]]),
        (saved("K", "int32 matrix", " 2 2\n 1\n 2\n 3\n 4", ndims=2), [[1, 3], [2, 4]]),
        (saved("r", "double_range", "# base, limit, increment\n1 8 2"), [[1, 3, 5, 7]]),
    ],
)
def test_octaves_text_is_read_by_its_header(write, text, matrix):
    assert rows_of(write("a.txt", CREATED + text)) == matrix


def test_one_file_of_octave_serves_for_a_vector_too(write):
    path = write("a.txt", DENSE + saved("b", "matrix", " 8\n 9", rows=2, columns=1))
    np.testing.assert_array_equal(read_vector(path), [8, 9])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SPARSE + SPARSE.replace("S", "T"), "holds S, T, so it is not clear"),
        (SPARSE[:-9], "declares 9 numbers, but holds 6"),
        (saved("P", "permutation matrix", "2\n1", size=2), "type 'permutation matrix'"),
    ],
)
def test_what_octaves_header_does_not_settle_is_refused(write, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_matrix(write("a.txt", text))


def test_a_table_in_a_markdown_fence(write):
    assert read_matrix(write("A.csv", b"```csv\n1.5,2\n3,4\n```\n")).sum() == 10.5
