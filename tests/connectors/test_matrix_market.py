import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from streamspec.contracts import InputError

GENERAL = "%%MatrixMarket matrix coordinate real general\n"


def matrix_of(batch, description):
    matrix = sp.coo_array((batch.weight, (batch.src, batch.dst)), description.shape).tocsr()
    if description.mirrored:
        matrix = matrix + matrix.T - sp.diags_array(matrix.diagonal())
    return matrix.toarray()


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_what_scipy_writes_is_read_back_exactly(read_file, form, symmetry):
    a = sp.random_array((40, 40), density=0.4, random_state=np.random.default_rng(0)).toarray()
    matrix = {"general": a[:, :33], "symmetric": a + a.T, "skew-symmetric": a - a.T}[symmetry]
    scipy.io.mmwrite(file := io.BytesIO(), form(matrix), symmetry=symmetry)
    batch, description = read_file(file.getvalue())
    np.testing.assert_array_equal(matrix_of(batch, description), matrix)
    assert (description.graph, description.mirrored) == (False, symmetry == "symmetric")


def test_sloppy_banners_padded_indices_and_fortran_exponents_are_read(read_file):
    text = " %matrixmarket MATRIX Coordinate Real\n\n% note\n 2  2 2\n01 +2 1.5D+1\n\n2 1 .5"
    assert matrix_of(*read_file(text)).tolist() == [[0, 15], [0.5, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GENERAL + "2 2 3\n1 1 1\n", "cut short: line 2 promises 3 entries, but it holds 1"),
        (GENERAL, "cut short"),
        (GENERAL + "2 2 1\n1 1 1\n2 2 1\n", "line 4: .* one more"),
        (GENERAL + "2 3 1\n3 1 1\n", "line 3: the row must be an integer from 1 to 2"),
        (GENERAL + "2 3 1\n1 0 1\n", "the column must be"),
        (GENERAL + "2 3 1\n1.5 1 1\n", "the row must be"),
        (GENERAL + "2 2 1\n1 1 nan\n", "finite"),
        (GENERAL + "2 2 1\n1 1\n", "'row column value'"),
        (GENERAL + "2 2\n", "size line"),
        (GENERAL.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex"),
        (GENERAL.replace("general", "upper") + "1 1 0\n", "banner"),
        (GENERAL.replace("general", "symmetric") + "2 3 0\n", "square"),
        (GENERAL.replace("general", "skew-symmetric") + "2 2 1\n1 1 5\n", "diagonal"),
        (GENERAL.replace("coordinate", "array") + "1 2\n1\n", "cut short"),
        (GENERAL.replace("coordinate", "array") + "0 0\n1\n", "one more"),
        ("2 2 1\n1 1 1\n", "banner is missing"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(read_file, text, cause):
    with pytest.raises(InputError, match=cause):
        read_file(text, name="matrix.mtx")


def test_published_files_that_are_beyond_scipy_hold_the_identity(read_file, data):
    folder = data / "formats" / "mm"
    for path in [*folder.glob("permissive_*eye3.mtx"), folder / "windows_newlines.mtx"]:
        assert np.array_equal(matrix_of(*read_file(path)), np.eye(3)), path.name


def test_published_matrices_read_as_scipy_reads_them(read_file, data):
    refused = ("complex", "hermitian", "vector", "coordinate_real_skew")
    beyond_scipy = ("windows_newlines", "eye3")
    paths = [*(data / "matrices").iterdir(), *(data / "formats" / "mm").iterdir()]
    paths = [path for path in paths if not any(w in path.name for w in refused + beyond_scipy)]
    assert len(paths) > 20
    for path in paths:
        sloppy = path.name == "permissive_lines_indented.mtx"
        source = io.BytesIO(path.read_bytes().lstrip()) if sloppy else path
        expected = sp.coo_array(scipy.io.mmread(source)).toarray()
        actual = matrix_of(*read_file(path, memory=64 << 20))
        assert np.array_equal(actual, expected), path.name
