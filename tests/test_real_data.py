import csv
from itertools import groupby

import streamspec
from tests.reference import misses_allowed


def test_lanczos_intervals_hold_the_exact_values_of_real_matrices(data):
    with (data / "truth.tsv").open() as file:
        truths = list(csv.DictReader(file, delimiter="\t"))
    missed, unconverged = [], set()
    for (name, flags), group in groupby(truths, lambda row: (row["file"], row["options"])):
        values = {row["stat"]: float(row["value"]) for row in group}
        words = flags.replace("--", "").split()
        options = dict(zip(words[::2], words[1::2], strict=True))
        for result in streamspec.estimate(data / name, list(values), method="lanczos", **options):
            value, slack = values[result.stat], 1e-9 * values[result.stat]  # Ten digits are given.
            if not (result.low or -float("inf")) - slack <= value <= result.high + slack:
                missed.append(result)
            if result.status != "ok":
                unconverged.add(result.job)
    assert len(missed) <= misses_allowed(len(truths)), missed
    assert not unconverged
