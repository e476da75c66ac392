"""Record batches as a broker stores them."""

import struct

from kafka.record.default_records import DefaultRecordBatchBuilder
from kafka.record.util import calc_crc32c

CONTROL = 32


def sealed(data):
    """With its length and checksum made right."""
    data = bytearray(data)
    struct.pack_into(">i", data, 8, len(data) - 12)
    struct.pack_into(">I", data, 17, calc_crc32c(data[21:]))
    return bytes(data)


def batch(base, *records, codec=0, producer=-1, flags=0):
    builder = DefaultRecordBatchBuilder(
        2,
        codec,
        producer >= 0,
        producer,
        0 if producer >= 0 else -1,
        0 if producer >= 0 else -1,
        1 << 30,
    )
    for delta, timestamp, key, value in records:
        builder.append(delta, timestamp, key, value, [("name", b"value")] * (delta % 2))
    data = builder.build()
    struct.pack_into(">q", data, 0, base)
    data[22] |= flags
    return sealed(data)


def marker(base, producer, emptied=False):
    data = batch(base, (0, 0, b"\0\0\0\0", b"\0" * 6), producer=producer, flags=CONTROL)
    return sealed(data[:57] + bytes(4)) if emptied else data
