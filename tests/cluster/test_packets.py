import pickle

import numpy as np
import pytest

from streamspec._cluster.worker.exchange import Packet
from streamspec.contracts import Batch


def packet_of(node, weight):
    ids, counts = np.array([1, node] * 500, np.uint64), np.arange(1000)
    return Packet(3, Batch(ids, ids[::-1], np.array([weight, -1.0] * 500), counts / 2), counts)


@pytest.mark.parametrize("node", [2**32 - 1, 2**32, 2**64 - 1])
@pytest.mark.parametrize("weight", [127, 128, 257, 0.5, 1e300, 1e-300])
def test_a_packet_arrives_as_it_was_sent(node, weight):
    sent = packet_of(node, weight)
    came = pickle.loads(pickle.dumps(sent))
    assert came.channel == 3
    np.testing.assert_array_equal(came.panes, sent.panes)
    for name in "src", "dst", "weight", "time":
        np.testing.assert_array_equal(
            getattr(came.batch, name), getattr(sent.batch, name), strict=True
        )


def test_small_ids_and_weights_travel_narrow():
    narrow, wide = (len(pickle.dumps(packet_of(*each))) for each in [(7, 1), (2**40, 0.5)])
    assert (wide - narrow) / 1000 == pytest.approx(24 - 9, abs=0.2)
