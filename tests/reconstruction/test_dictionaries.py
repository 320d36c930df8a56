import numpy as np
import pytest
import pywt
import scipy.fft

from protocol.errors import OnebitError
from reconstruction.dictionaries import from_matrix, from_name

BASES = ["identity", "dct", "dft", "haar", "db4", "sym5"]
SHAPES = [(1,), (2,), (13,), (64,), (8, 8), (3, 5), (1, 4)]


def analysis(name, shape):
    return from_name(name, shape).atoms.toarray()


@pytest.mark.parametrize("name", BASES)
def test_bases_are_orthonormal_and_their_redundant_forms_tight(name):
    for shape in SHAPES:
        n = np.prod(shape)
        basis, frame = analysis(name, shape), analysis(f"redundant-{name}", shape)
        assert len(basis) == n
        assert len(frame) > n or n == 1
        for atoms in (basis, frame):
            np.testing.assert_allclose(atoms.T @ atoms, np.eye(n), atol=1e-9)


def test_every_name_spans_its_frames():
    for name in ["gradient", *pywt.wavelist(kind="discrete")]:
        assert from_name(name, (12,)).rank == 12, name
    assert from_name("gradient", (3, 5)).rank == from_name("redundant-bior2.2", (3, 5)).rank == 15


def test_names_mean_what_other_libraries_mean():
    tile = np.random.default_rng(0).standard_normal((8, 8))
    signal = tile.ravel()
    expected = scipy.fft.dctn(tile, norm="ortho").ravel()
    np.testing.assert_allclose(analysis("dct", (8, 8)) @ signal, expected, atol=1e-12)
    expected = np.concatenate(pywt.wavedec(signal, "haar", mode="periodization"))
    np.testing.assert_allclose(analysis("haar", (64,)) @ signal, expected, atol=1e-12)
    tone = np.sin(2 * np.pi * 5 * np.arange(64) / 64 + 1)
    assert np.sum(np.abs(analysis("dft", (64,)) @ tone) > 1e-9) == 2
    assert np.sum(np.abs(analysis("gradient", (64,)) @ (np.arange(64) > 9)) > 1e-9) == 2


def test_a_misspelt_name_gets_a_suggestion_and_the_list():
    with pytest.raises(OnebitError, match=r"did you mean haar.*identity, dct"):
        from_name("harr", (8,))


@pytest.mark.parametrize(
    ("matrix", "text"),
    [
        (np.ones((4, 8)), "rank 1"),
        (np.eye(8, 4), "rank 4"),
        (np.zeros((3, 3)), "rank 0"),
        (np.full((2, 2), np.nan), "NaN"),
        (np.eye(3) * 1j, "real"),
        (np.ones(4), "n×N"),
        ([[1, 2], [3]], "n×N"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, text):
    with pytest.raises(OnebitError, match=text):
        from_matrix(matrix)
