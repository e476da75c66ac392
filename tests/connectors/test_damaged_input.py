import random
import re

import pytest

from benchmarks.fuzz_seeds import TOKENS
from benchmarks.fuzz_targets import TARGETS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def damaged(data, draw):
    """With a few words or bytes replaced by what parsers stumble over."""
    for _ in range(draw.randint(1, 3)):
        words = [word.span() for word in re.finditer(rb"[-\w.]+", data)] or [(0, 0)]
        at = draw.randint(0, len(data))
        start, end = draw.choice(
            [draw.choice(words), (at, at), (at, at + 1), (at, len(data))][: draw.randint(1, 4)]
        )
        data = data[:start] + draw.choice([*TOKENS, b"", draw.randbytes(1)]) + data[end:]
    return data


@pytest.mark.parametrize("target", TARGETS)
def test_damaged_input_is_read_or_refused_and_never_crashes(target, tmp_path):
    check, seeds = TARGETS[target]
    draw, sound = random.Random(target), seeds()
    for _ in range(60):
        check(damaged(draw.choice(sound), draw), tmp_path)
