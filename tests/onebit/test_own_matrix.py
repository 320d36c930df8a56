import numpy as np
import pytest

import onebit
from tests.support import snr_db

RNG = np.random.default_rng(0)
A, SIGNAL = RNG.normal(size=(400, 8)), RNG.uniform(-1, 3, 21)


@pytest.mark.parametrize("method", ["ssr", "bayes", "linear"])
def test_the_decisions_are_of_that_matrix_and_the_log_decodes_alone(method):
    np.save("a.npy", A)
    result = onebit.acquire(SIGNAL, method=method, matrix="a.npy", log="log")
    assert snr_db(SIGNAL, result.estimate) > 25
    assert np.allclose(onebit.decode("log").estimate, result.estimate)
    first = next(iter(onebit.read_log("log")))
    assert np.array_equal(first.matrix, A[: len(first.matrix)])
    assert np.array_equal(first.matrix @ SIGNAL[:8] >= first.thresholds, first.bits > 0)


@pytest.mark.parametrize("method", ["ssr", "bayes", "linear"])
def test_rows_that_do_not_span_the_frame_show_in_the_prediction(method):
    result = onebit.acquire(SIGNAL[:16], method=method, matrix=A * (np.arange(8) < 5))
    true = np.sqrt(np.mean((result.estimate - SIGNAL[:16]) ** 2))
    assert 1 / 3 < true / result.predicted_rms_error < 2
    assert next(iter(result.error_budget)) == "matrix"


def test_a_shared_budget_stays_within_the_rows():
    signal = np.concatenate([SIGNAL[:8], np.ones(80)])
    result = onebit.acquire(signal, method="bayes", matrix=A[:64], bits_per_sample=8)
    assert result.frame_decisions.max() == 64


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"matrix": A, "measurements": 500}, "only 400 rows"),
        ({"matrix": A, "frame": 9}, "8 columns"),
        ({"matrix": A[0]}, r"shape \(8,\)"),
        ({"matrix": np.where(A > 3, np.nan, A)}, "nan in row"),
        ({"matrix": A * 0}, "row 0"),
        ({"matrix": A / 9}, "divide it"),
        ({"matrix": "none.npy"}, "cannot read"),
        ({"matrix": A, "method": "sar"}, "no use for"),
    ],
)
def test_bad_matrices(options, cause):
    with pytest.raises(onebit.OnebitError, match=cause):
        onebit.acquire(SIGNAL, **options)


def test_two_ends_must_have_the_same_matrix():
    with onebit.serve(method="linear", matrix=A) as controller:
        for other in (A[::-1], "gaussian"):
            with pytest.raises(onebit.OnebitError, match="another matrix"):
                onebit.sense(SIGNAL, connect=controller.endpoint, matrix=other, frame=8)
        onebit.sense(SIGNAL, connect=controller.endpoint, matrix=A)
        assert snr_db(SIGNAL, controller.result("sensor").estimate) > 40
    with onebit.serve("more") as controller, pytest.raises(onebit.OnebitError, match="its own"):
        onebit.sense(SIGNAL, connect=controller.endpoint, matrix=A)
