"""Change events as Debezium's JSON converter writes them."""

import base64
import json


def change(op, after=None, before=None, ms=5000):
    source = {"connector": "postgresql", "ts_ms": ms, "table": "edges"}
    return {
        "before": before,
        "after": after,
        "source": source,
        "op": op,
        "ts_ms": 1_900_000_000_000,
    }


def row(src, dst, weight=None):
    return {"source_id": src, "target_id": dst} | ({} if weight is None else {"weight": weight})


def decimal(unscaled):
    return base64.b64encode(unscaled.to_bytes(3, signed=True)).decode()


def enveloped(payload, scale=None):
    weight = {"field": "weight", "type": "double"}
    if scale is not None:
        name = "org.apache.kafka.connect.data.Decimal"
        weight |= {"type": "bytes", "name": name, "parameters": {"scale": str(scale)}}
    fields = [
        {"field": field, "type": "struct", "fields": [weight]} for field in ("before", "after")
    ]
    return {"schema": {"type": "struct", "fields": fields}, "payload": payload}


def dumped(value):
    return None if value is None else json.dumps(value).encode()
