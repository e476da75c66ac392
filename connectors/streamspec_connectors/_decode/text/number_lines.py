"""Most large inputs are lines that differ only in their numbers, and one short loop reads those.

It takes only what every other reader here takes in the same way, which is JSON's form of a number.
At anything else it gives up the whole text, so it never has to explain a fault.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from streamspec.contracts import kernel

NUMBER = b"\0"
"""Stands for a number in the pattern of a line."""
NOT_PLAIN = np.uint64(2**64 - 1)
"""Stands in place of an integer for all but 1 to 19 digits without a leading zero."""

_PLUS, _MINUS, _POINT, _ZERO, _NINE, _SMALL_E, _CAPITAL_E = b"+-.09eE"
_WHOLE_POWERS = np.array([10**power for power in range(9)], np.uint64)
_LARGEST_EXPONENT = 64
_EXACT_POWERS = [Fraction(10) ** e for e in range(-_LARGEST_EXPONENT, _LARGEST_EXPONENT + 1)]
_POWERS = np.array([(float(p), float(p - Fraction(float(p)))) for p in _EXACT_POWERS])
"""Each power of ten is the sum of two doubles, to 106 bits."""
_MOST_DIGITS = np.uint64(19)
_EACH_BYTE = 0x0101_0101_0101_0101
_ZEROS, _PAST_NINE, _TOP_BITS = (np.uint64(byte * _EACH_BYTE) for byte in (_ZERO, 0x76, 0x80))
_PAIRS, _FOURS, _EIGHTS = map(np.uint64, (0x00FF_00FF_00FF_00FF, 0xFFFF_0000_FFFF, 0xFFFF_FFFF))


@dataclass(frozen=True)
class NumberLines:
    """Both arrays have a row for each line, and a column for each of its numbers."""

    integers: NDArray[np.uint64]
    others: NDArray[np.float64]
    """An item is set only where the integer is NOT_PLAIN."""

    def floats(self, columns: int | NDArray[np.int64]) -> NDArray[np.float64]:
        integers = self.integers[:, columns]
        floats = integers.astype(np.float64, order="C")
        np.copyto(floats, self.others[:, columns], where=integers == NOT_PLAIN)
        return floats


def read_number_lines(text: bytes, pattern: bytes) -> NumberLines | None:
    """Return None unless each line is `pattern`, which has a NUMBER or more and no line break."""
    if not text.endswith(b"\n"):
        return None
    # Half of this would do. But untouched pages cost nothing, and glibc keeps twice the largest
    # freed block, which spares the arrays of the next lines their page faults.
    room = np.empty((2, len(text)), np.uint64)
    integers, others = room[0], room[1].view(np.float64)
    characters, expected = (np.frombuffer(each, np.uint8) for each in (text, pattern + b"\n"))
    if not (count := _read_lines(characters, expected, integers, others)):
        return None
    shape = -1, pattern.count(NUMBER)
    return NumberLines(integers[:count].reshape(shape), others[:count].reshape(shape))


@kernel
def _read_lines(
    text: NDArray[np.uint8],
    pattern: NDArray[np.uint8],
    integers: NDArray[np.uint64],
    others: NDArray[np.float64],
) -> int:
    """Return how many numbers there are, or 0 if a line does not fit."""
    # Only the end of the pattern takes a newline, so nothing can run past the text. Unsigned
    # positions spare Numba's test for a negative index at each byte.
    one, at, count = np.uint64(1), np.uint64(0), np.uint64(0)

    # Numba inlines a closure, where another kernel would count references to `text` at each call.
    def read_digits(at: np.uint64, value: np.uint64) -> tuple[np.uint64, np.uint64]:
        """Append the digits from `at` on to `value`, and also return the position after them."""
        length = np.uint64(8)
        while length == np.uint64(8) and at + length <= np.uint64(len(text)):
            word = np.uint64(0)
            for byte in range(8):  # The compiler makes one load of this.
                word |= np.uint64(text[at + np.uint64(byte)]) << np.uint64(8 * byte)
            part, length = _leading_digits(word)
            value, at = value * _WHOLE_POWERS[length] + part, at + length
        while length == np.uint64(8) and _ZERO <= text[at] <= _NINE:
            value, at = value * np.uint64(10) + np.uint64(text[at] - _ZERO), at + np.uint64(1)
        return value, at

    while at < np.uint64(len(text)):
        for step in range(len(pattern)):
            if pattern[step]:
                if text[at] != pattern[step]:
                    return 0
                at += one
                continue
            start = at
            value, at = read_digits(at, np.uint64(0))
            # Looking for the sign only now keeps it off the path that each number waits for.
            negative = at == start and text[at] == _MINUS
            if negative:
                start = at + one
                value, at = read_digits(start, value)
            digits = at - start
            if at == start or digits > _MOST_DIGITS or (digits > one and text[start] == _ZERO):
                return 0
            if not negative and text[at] == pattern[step + 1]:
                integers[count] = value
                count += one
                continue

            exponent = 0
            if text[at] == _POINT:
                start = at = at + one
                while not value and text[at] == _ZERO:  # Zeros in front cannot overflow.
                    at += one
                significant = at - digits if value else at
                value, at = read_digits(at, value)
                if at == start or at - significant > _MOST_DIGITS:
                    return 0
                exponent = -np.int64(at - start)  # type: ignore[assignment]
            if text[at] == _SMALL_E or text[at] == _CAPITAL_E:
                sign = text[at + one]
                start = at + one + np.uint64(sign in (_PLUS, _MINUS))
                power, at = read_digits(start, np.uint64(0))
                if at == start or at - start > np.uint64(3):
                    return 0
                exponent += -np.int64(power) if sign == _MINUS else np.int64(power)  # type: ignore[assignment]
            size = _rounded(value, exponent) if abs(exponent) <= _LARGEST_EXPONENT else np.nan
            if np.isnan(size):
                return 0
            integers[count], others[count] = NOT_PLAIN, -size if negative else size
            count += one
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _rounded(digits: np.uint64, exponent: int) -> float:
    """Return the double nearest to digits · 10^exponent, or NaN if two are about equally near.

    The product is formed as a sum of two doubles (Dekker 1971), with an error below 2⁻¹⁰⁰ of it.
    """

    def halves(number: float) -> tuple[float, float]:
        scaled = number * (2.0**27 + 1)
        upper = scaled - (scaled - number)
        return upper, number - upper

    value = float(digits)
    value_rest = float(np.int64(digits - np.uint64(value)))
    row = exponent + _LARGEST_EXPONENT
    power, power_rest = _POWERS[row, 0], _POWERS[row, 1]
    (a, b), (c, d), product = halves(value), halves(power), value * power
    rest = (((a * c - product) + a * d + b * c) + b * d) + (value * power_rest + value_rest * power)
    doubt = product * 2.0**-95
    low, high = product + (rest - doubt), product + (rest + doubt)
    return float(low) if low == high else np.nan


@kernel
def _leading_digits(word: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the value and the count of the digits that eight bytes start with, lowest first.

    Nothing here branches, so numbers of mixed lengths cost no mispredictions.
    """
    word ^= _ZEROS
    count = trailing_zeros(((word + _PAST_NINE) | word) & _TOP_BITS) >> np.uint64(3)
    half = np.uint64(32) - np.uint64(4) * count  # One shift by all 64 bits would be undefined.
    word = word << half << half
    word = (word * np.uint64(10) + (word >> np.uint64(8))) & _PAIRS
    word = (word * np.uint64(100) + (word >> np.uint64(16))) & _FOURS
    return (word * np.uint64(10_000) + (word >> np.uint64(32))) & _EIGHTS, count
