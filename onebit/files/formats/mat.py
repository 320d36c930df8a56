"""MATLAB files: v5 through SciPy, and v7.3, which is HDF5, through h5py."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from onebit.files.formats.arrays import from_variables
from onebit.files.reading import InputOptions
from onebit.files.recording import Recording
from protocol.errors import OnebitError


def read(path: Path, reading: InputOptions, stack: ExitStack) -> Recording:
    """One variable. A matrix holds a channel in each column."""
    try:
        if h5py.is_hdf5(path):
            variables = _from_hdf5(stack.enter_context(h5py.File(path, "r")))
        else:
            from scipy.io import loadmat

            with warnings.catch_warnings(action="ignore"):
                variables = dict(_flattened(loadmat(path, appendmat=False, mat_dtype=False)))
    except MemoryError:
        raise
    except Exception as error:  # both libraries raise many kinds for a damaged file
        raise OnebitError(f"it is cut short or damaged ({error})") from None
    return from_variables(variables, reading.channel, matrices_are_images=False)


def _flattened(variables: dict[str, Any], prefix: str = "") -> Any:
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            yield from _flattened(
                {f: value[f].item() for f in value.dtype.names}, f"{prefix}{name}."
            )
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield prefix + name, value


def _from_hdf5(file: Any) -> dict[str, Any]:
    variables: dict[str, Any] = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not (
            name.startswith("#")
            or item.attrs.get("MATLAB_empty")
            or item.external
            or item.is_virtual
        ):
            is_text = item.attrs.get("MATLAB_class") == b"char"
            variables[name.replace("/", ".")] = (
                np.array([chr(c) for c in item[:200].ravel()[:200]], "U1")
                if is_text
                else _Transposed(item)
            )

    file.visititems(visit)
    return variables


class _Transposed:
    """MATLAB stores columns first, so h5py shows each matrix transposed."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape = dataset, dataset.shape[::-1]
        self._complex = dataset.dtype.names == ("real", "imag")
        self.dtype = np.dtype(complex) if self._complex else dataset.dtype

    def __getitem__(self, where: tuple[Any, ...]) -> Any:
        values = self._dataset[where[::-1]]
        return np.transpose(values["real"] + 1j * values["imag"] if self._complex else values)
