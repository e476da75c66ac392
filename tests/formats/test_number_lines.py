import math
import random
from decimal import Decimal

import numpy as np
import pytest

from streamspec.contracts import InputError, ReadOptions, node_ids
from streamspec_connectors._decode.text.number_lines import NOT_PLAIN, NUMBER, read_number_lines
from streamspec_connectors._files import FileConnector
from tests.formats.decoding import decode_json

CLEAN = 300  # Enough lines for the short loop to be tried.


def read(tmp_path, text, **options):
    (path := tmp_path / "edges.csv").write_text(text)
    [chunk] = FileConnector().source(path, ReadOptions(**options)).read({})
    return chunk.batch


@pytest.mark.parametrize("digits", range(1, 20))
def test_integers_of_every_length_are_exact_up_to_the_last_byte(digits):
    numbers = [10 ** (digits - 1), int("1234567890123456789"[:digits]), 10**digits - 1]
    found = read_number_lines(b"".join(b"%d\n" % each for each in numbers), NUMBER)
    assert found.integers.ravel().tolist() == numbers


def test_fractions_are_rounded_as_python_rounds_them():
    draw, texts = random.Random(0), ["-0", "-0.0", "9999999999999999999e64", "1E-64", "0.5e+01"]
    for _ in range(2000):
        value = draw.uniform(-1, 1) * 10.0 ** draw.randint(-30, 9)
        # Beside the midpoint of two doubles, the 19th digit decides.
        midpoint = Decimal(value) + Decimal(math.ulp(value)) / 2
        texts += repr(value), f"{value:.18e}", f"{value:.3f}", f"{midpoint:.18e}"
    found = read_number_lines("\n".join([*texts, ""]).encode(), NUMBER)
    assert (found.integers == NOT_PLAIN).all()
    assert found.floats(0).tobytes() == np.array(list(map(float, texts))).tobytes()


@pytest.mark.parametrize(
    "field",
    [
        *("", "-", "--1", "+1", "007", "1.", ".5", "1.2.3", "1e", "1e+", "1e23", "1e-65", "1,2"),
        *("1 ", "1x", "1\xb0", "1\0", "1:", "1/", "9007199254740993.0", "18446744073709551617"),
        *("0.18446744073709551617", "1e18446744073709551617"),
    ],
)
def test_any_other_field_is_left_to_the_general_reader(field):
    for rest in b"", b"3,4\n" * 9:
        text = b"1,2\n1," + field.encode("latin-1") + b"\n" + rest
        assert read_number_lines(text, NUMBER + b"," + NUMBER) is None


@pytest.mark.parametrize("name", ["-1", "7.0", "007", "1e3"])
def test_an_id_that_is_no_plain_integer_stays_a_name(tmp_path, name):
    batch = read(tmp_path, "src,dst,weight\n" + "1,2,0.5\n" * CLEAN + f"{name},3,-4\n")
    assert batch.src[-2:].tolist() == node_ids([1, name]).tolist()
    assert batch.weight[-2:].tolist() == [0.5, -4]


def test_a_point_marks_thousands_under_a_decimal_comma(tmp_path):
    batch = read(tmp_path, "src;dst;weight\n" + "1;2;1.500\n" * CLEAN, decimal=",")
    assert set(batch.weight) == {1500}


def test_a_time_out_of_range_is_named_among_clean_lines(tmp_path):
    with pytest.raises(InputError, match=f"line {CLEAN + 2}: the time '1e22' is not within"):
        read(tmp_path, "src,dst,time\n" + "1,2,1700000000.5\n" * CLEAN + "1,2,1e22\n")


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        (b'{"src":3,"dst":4,"weight":-5e-1}', (3, 4, -0.5)),
        (b'{"dst":3,"src":4,"weight":5}', (4, 3, 5)),
        (b'{"src":-3,"dst":4.0,"weight":5}', (-3, 4, 5)),
        (b'{"src":3,"dst":4,"weight":05}', None),
        (b'{"src":3.5,"dst":4,"weight":5}', None),
    ],
)
def test_an_object_unlike_those_before_it_is_read_by_itself(last, expected):
    decoded = decode_json([b'{"src":1,"dst":2,"weight":1}'] * CLEAN + [last], ReadOptions())
    assert [index for index, _ in decoded.faults] == [CLEAN] * (expected is None)
    src, dst, weight = expected or (1, 2, 1)
    batch = decoded.batch
    assert [batch.src[-1], batch.dst[-1], batch.weight[-1]] == [*node_ids([src, dst]), weight]
