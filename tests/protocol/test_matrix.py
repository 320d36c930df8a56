import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import ndtri

from protocol.matrix import KINDS, MeasurementMatrix, gaussian_table, philox

# Random123's known answers for Philox4x64-10: counter, key, output, each least significant first.
KNOWN_ANSWERS = [
    ("0 0 0 0", "0 0", "16554d9eca36314c db20fe9d672d0fdc d7e772cee186176b 7e68b68aec7ba23b"),
    (
        "ffffffffffffffff " * 4,
        "ffffffffffffffff " * 2,
        "87b092c3013fe90b 438c3c67be8d0224 9cc7d7c69cd777b6 a09caebf594f0ba0",
    ),
    (
        "243f6a8885a308d3 13198a2e03707344 a4093822299f31d0 082efa98ec4e6c89",
        "452821e638d01377 be5466cf34e90c6c",
        "a528f45403e61d95 38c72dbd566e9788 a5a1610e72fd18b5 57bd43b5e52b7fe6",
    ),
]


def number(words):
    return sum(int(word, 16) << 64 * i for i, word in enumerate(words.split()))


@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN_ANSWERS)
def test_philox_gives_the_published_answers(counter, key, answer):
    assert philox(number(key), number(counter), 1).tolist() == [int(w, 16) for w in answer.split()]


def block_by_the_document(seed, counter):
    c, k, mask = [counter, 0, 0, 0], [seed, 0], 2**64 - 1
    for _ in range(10):
        p, q = 0xD2E7470EE14C6C93 * c[0], 0xCA5A826395121157 * c[2]
        c = [q >> 64 ^ c[1] ^ k[0], q & mask, p >> 64 ^ c[3] ^ k[1], p & mask]
        k = [k[0] + 0x9E3779B97F4A7C15 & mask, k[1] + 0xBB67AE8584CAA73B & mask]
    return sum(word << 64 * i for i, word in enumerate(c))


@pytest.mark.parametrize("n", [1, 17, 300])
@pytest.mark.parametrize("kind", KINDS)
def test_entries_follow_the_document(kind, n):
    seed, row = 2**64 - 5, 9_999_999
    per_block, width = (16, 16) if kind == "gaussian" else (256, 1)
    expected = []
    for j in range(n):
        block = block_by_the_document(seed, row * -(-n // per_block) + j // per_block)
        piece = block >> width * (j % per_block) & 2**width - 1
        gaussian = round(4096 * ndtri((piece + 0.5) / 65536)) / 4096
        expected.append(gaussian if kind == "gaussian" else 2 * piece - 1)
    assert MeasurementMatrix(kind, seed, n).rows(row - 2, 3)[2].tolist() == expected


def test_no_table_entry_is_near_a_rounding_tie():
    exact = 4096 * ndtri((np.arange(65536) + 0.5) / 65536)
    assert np.abs(gaussian_table() - exact).max() < 0.5 - 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_any_run_of_rows_is_part_of_one_matrix_of_unit_variance(kind):
    whole = MeasurementMatrix(kind, 3, 1000).rows(0, 2500)
    assert np.array_equal(MeasurementMatrix(kind, 3, 1000).rows(1040, 20), whole[1040:1060])
    assert abs(whole.mean()) < 0.003
    assert whole.var() == pytest.approx(1, abs=0.003)


def test_a_large_block_exists_once_and_only_while_in_use():
    def block(seed):
        return MeasurementMatrix("gaussian", seed, 1024).rows(0, 3000)

    with ThreadPoolExecutor(3) as threads:
        first, second, other = threads.map(block, [1, 1, 2])
    assert first is second
    assert not np.array_equal(first, other)
    gone = weakref.ref(first)
    del first, second
    assert gone() is None
