import numpy as np
import pytest
import scipy.sparse as sp

import streamspec
from tests.connectors import writers

FORMATS = writers.TEXT_FORMATS | writers.STREAM_FORMATS | writers.SEEKING_FORMATS
pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


def random_matrix(random):
    """Its entries are sixteenths, which every spelling holds exactly."""
    size = int(random.integers(3, 24))
    values = random.integers(-40_000, 40_000, (size, size)) / 16
    dense = values * (random.random((size, size)) < random.random())
    return sp.csr_array(dense + np.eye(size) * 9000)


def spelled(name, matrix, random):
    def pick(choices):
        return choices[random.integers(len(choices))]

    content = FORMATS[name](matrix)
    if name in writers.TEXT_FORMATS:
        text = content.rstrip("\n") + pick(["", "\n", "\n\n \n"])
        content = text.replace("\n", pick(writers.LINE_ENDS)).encode(pick(writers.ENCODINGS))
    return content if name in writers.SEEKING_FORMATS else pick(writers.PACKINGS)(content)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_in_any_encoding_and_compression_gives_back_the_matrix(read_file, name):
    for seed in range(12):
        random = np.random.default_rng([seed, *name.encode()])
        matrix = random_matrix(random)
        batch, description = read_file(spelled(name, matrix, random), name="nameless")
        first = writers.FIRST_ID.get(name, 0)
        found = sp.coo_array((batch.weight, (batch.src - first, batch.dst - first)), matrix.shape)
        np.testing.assert_array_equal(found.toarray(), matrix.toarray(), f"seed {seed}")
        assert description.summary


def test_every_format_gives_one_estimate(tmp_path):
    random = np.random.default_rng(0)
    matrix = random_matrix(random)
    expected = np.linalg.norm(matrix.toarray(), "nuc")
    for name in FORMATS:
        (path := tmp_path / name).write_bytes(spelled(name, matrix, random))
        [result] = streamspec.estimate(path, ["schatten:1"], matrix="raw")
        assert (result.value, result.nnz) == (pytest.approx(expected), matrix.nnz), name
