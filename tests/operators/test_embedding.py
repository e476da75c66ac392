import math

import numpy as np
import pytest
from scipy.stats import norm

from streamspec.contracts import Batch
from streamspec_operators._pieces.embedding import SubspaceEmbedding
from tests.operators.sketching import batch_of
from tests.reference import FALSE_ALARM_RATE

TALL = np.random.default_rng(0).normal(size=(3000, 5)) * [100, 10, 1, 0.1, 0.01]


def embedded(batches, *arguments, **options):
    fold = SubspaceEmbedding(*arguments, **options)
    for batch in batches:
        fold.update(batch)
    return fold


def test_the_sizing_rule_keeps_every_singular_value():
    epsilon, blocks = 0.2, 8
    width = math.ceil(2 * TALL.shape[1] / epsilon**2 / blocks)
    _, short = embedded([batch_of(TALL)], width, blocks).result()
    assert short.shape == (blocks * width, 5)
    np.testing.assert_allclose(np.linalg.svdvals(short), np.linalg.svdvals(TALL), rtol=epsilon)


def test_a_squared_length_is_unbiased():
    batch, seeds = batch_of(np.ones((20, 1))), 1000
    ratios = [np.sum(embedded([batch], 4, 2, seed=s).result()[1] ** 2) / 20 for s in range(seeds)]
    assert abs(np.mean(ratios) - 1) <= norm.isf(FALSE_ALARM_RATE / 2) * math.sqrt(2 / 8 / seeds)


def test_order_merging_deletions_and_earlier_results_leave_no_trace():
    batch = batch_of(TALL[:40])
    ids, whole = embedded([batch], 16).result()
    shuffled = batch[np.random.default_rng(1).permutation(len(batch))]
    taken_back = Batch(batch.src, batch.dst, -batch.weight)
    fold = embedded([shuffled[at : at + 1] for at in range(3)], 16)
    fold.result()
    fold.merge(embedded([shuffled[3:], batch, taken_back], 16))
    assert fold.result()[0].tolist() == ids.tolist() == sorted(set(batch.dst.tolist()))
    np.testing.assert_allclose(fold.result()[1], whole, atol=1e-10)


def test_an_empty_embedding_has_no_columns():
    assert SubspaceEmbedding(4, 2).result()[1].shape == (8, 0)


def test_more_columns_than_allowed_give_no_result():
    assert embedded([batch_of(TALL[:2])], 4, max_columns=5).result() is not None
    assert embedded([batch_of(TALL[:2])], 4, max_columns=4).result() is None


def test_a_merge_of_unlike_embeddings_says_what_differs():
    with pytest.raises(ValueError, match="seed 0 and 1"):
        SubspaceEmbedding(4).merge(SubspaceEmbedding(4, seed=1))
