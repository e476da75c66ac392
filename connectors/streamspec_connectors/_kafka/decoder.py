"""The raw records of a topic become chunks of updates."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from streamspec.contracts import Chunk, Description, ReadOptions, Rejected
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.groups import KAFKA_KEY, grouped_by_keys
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.records.decoder import RecordDecoder
from streamspec_connectors._decode.records.topic import ParseAvro, decode_records, is_deletion
from streamspec_connectors._kafka.log import OffsetsLostError, TopicLog
from streamspec_connectors._kafka.records import Records
from streamspec_connectors._kafka.retry import RetryPolicy
from streamspec_connectors._ranges import with_clearings


class Decoder:
    def __init__(self, options: ReadOptions, retry_policy: RetryPolicy, topic: str = "") -> None:
        self._groups_by_key = options.group_by == KAFKA_KEY
        options = replace(options, group_by=None) if self._groups_by_key else options
        self._records = RecordDecoder(options, Messages(f"The topic {topic}".strip()))
        self._parse_avro: ParseAvro | None = None
        if options.schema is not None:
            from streamspec_connectors._kafka.schemas import avro_reader

            self._parse_avro = avro_reader(options.schema, retry_policy)

    def resume(self, description: Description) -> None:
        """Dense rows must go on as an earlier process found them."""
        if self._records.vectors:
            self._records.vectors.resume(description)

    def decode(self, log: TopicLog, records: Records, part: slice) -> Decoded:
        decoded = self._decode_values(log, records, part)
        return grouped_by_keys(decoded, records.keys(part)) if self._groups_by_key else decoded

    def _decode_values(self, log: TopicLog, records: Records, part: slice) -> Decoded:
        values, keys = records.values(part), cache(lambda: records.keys(part))
        if None not in values:
            return self._decode(values, lambda at: keys()[at])
        kept = [
            at
            for at, value in enumerate(values)
            if value is not None or not self._is_echo(log, records, part.start + at, keys()[at])
        ]
        return self._decode([values[at] for at in kept], lambda at: keys()[kept[at]]).of_records(
            kept
        )

    def _decode(self, values: list[bytes | None], key_of: Callable[[int], bytes | None]) -> Decoded:
        return decode_records(values, self._records, key_of, self._parse_avro)

    def _is_echo(self, log: TopicLog, records: Records, at: int, key: bytes | None) -> bool:
        """Say whether a tombstone only repeats the change event before it.

        It has no event time, and at its later Kafka time it could delete an edge that is back.
        """
        before = int(records.offsets[at]) - 1
        if 0 <= before < records.start:  # The answer must not depend on where a read began.
            try:
                [records] = log.read({records.partition: before}, {records.partition: before + 1})
            except OffsetsLostError:
                return False
            at = len(records.offsets)
        if not at or records.offsets[at - 1] != before:
            return False
        last = slice(at - 1, at)
        return records.keys(last) == [key] and is_deletion(
            records.values(last)[0], self._parse_avro
        )


def chunks_of(
    decoded: Decoded, records: Records, part: slice, start: int, end: int
) -> Iterator[Chunk]:
    offsets, stamps = records.offsets[part], records.timestamps[part]
    times = np.where(stamps < 0, np.nan, stamps / 1000)[decoded.records]
    if (own := decoded.batch.time) is not None:
        times = np.where(np.isnan(own), times, own)
    values = records.values(part) if decoded.faults else []
    rejected = [Rejected(int(offsets[at]), why, values[at] or b"") for at, why in decoded.faults]
    batch = replace(decoded.batch, time=times)
    chunk = Chunk(
        batch,
        start,
        end,
        records.partition,
        offsets[decoded.records],
        rejected,
        filtered=offsets[decoded.filtered],
    )
    return with_clearings(chunk, [(int(offsets[at]), time) for at, time in decoded.clearings])
