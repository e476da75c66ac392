"""The conformance checks catch each kind of fault that they claim to."""

import random
from dataclasses import replace

import numpy as np
import pytest

from streamspec.conformance import check_connector, check_operator
from streamspec.contracts import Answer, Connector, Cost, Fold, Names, Operator
from tests.reference import ScriptedSource, random_updates


class Sum(Fold):
    total = 0.0

    def update(self, batch):
        self.total += batch.weight.sum()

    def merge(self, other):
        self.total += other.total

    def result(self):
        return self.total


class Unseeded(Sum):
    def result(self):
        return self.total + random.random()


class NotLinear(Sum):
    def update(self, batch):
        self.total += abs(batch.weight).sum()


class Borrower(Sum):
    def __init__(self):
        self.weights = []

    def update(self, batch):
        self.weights.append(batch.weight)

    def result(self):
        return sum(weights.sum() for weights in self.weights)


class Vandal(Sum):
    def update(self, batch):
        super().update(batch)
        batch.weight[0] += 1


class Forgetful(Sum):
    def merge(self, other):
        self.total = other.total


class Spent(Sum):
    key = "kept"

    def result(self):
        total, self.total = self.total, 0.0
        return total


class Hoarder(Sum):
    def update(self, batch):
        self.hoard = bytes(10**6)


def operator_of(fold, passes=1, answer=lambda total: Answer(total, total, total)):
    class Summing(Operator):
        stats = frozenset({"sum"})

        @classmethod
        def cost(cls, task):
            return Cost(memory=100, passes=1, seconds=0)

        def run(self, task):
            for _ in range(passes):
                total = yield fold()
            return dict.fromkeys(task.stats, answer(total))

    return Summing


@pytest.mark.parametrize(
    ("operator", "law"),
    [
        (operator_of(Unseeded), "same seed"),
        (operator_of(NotLinear), "batching"),
        (operator_of(NotLinear, answer=lambda x: Answer(1, 1, 1, points=np.r_[1, x])), "batching"),
        (operator_of(Borrower), "batching"),
        (operator_of(Vandal), "must not change the batch"),
        (operator_of(Forgetful), "merged parts"),
        (operator_of(Spent), "with a key"),
        (operator_of(Hoarder), "Task.memory"),
        (operator_of(Sum, passes=101), "max_passes"),
    ],
)
def test_a_faulty_operator_is_told_which_law_it_breaks(operator, law):
    check_operator(operator_of(Sum))
    with pytest.raises(AssertionError, match=law):
        check_operator(operator)


class IgnoresEnd(ScriptedSource):
    def read(self, start, end=None):
        return super().read(start)


def connector_of(make):
    class Scripted(Connector):
        def source(self, location, options):
            return make(options) if location == "here" else None

    return Scripted


def test_a_source_may_give_names_that_nobody_asked_for():
    class Naming(ScriptedSource):
        def read(self, start, end=None):
            for chunk in super().read(start, end):
                yield replace(chunk, batch=replace(chunk.batch, names=Names()))

    check_connector(connector_of(lambda options: Naming(random_updates(0, 9, 50), 7)), "here")


@pytest.mark.parametrize(
    ("make", "law"),
    [
        (lambda options: IgnoresEnd(random_updates(0, 9, 50)), "abut"),
        (lambda options: ScriptedSource(random_updates(options.memory, 9, 50)), "depend on memory"),
        (lambda options: ScriptedSource([(0, 1, 1)] * 50_000, chunk=50_000), "within"),
    ],
)
def test_a_faulty_connector_is_told_which_law_it_breaks(make, law):
    sound = connector_of(lambda options: ScriptedSource(random_updates(0, 9, 50), 7, partitions=2))
    check_connector(sound, "here")
    with pytest.raises(AssertionError, match=law):
        check_connector(connector_of(make), "here")
