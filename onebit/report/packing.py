"""The charts as JSON for page.js, with each array packed and stored once."""

import base64
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray


def data_scripts(signals: object) -> str:
    """Two script elements: the arrays, and what refers to them by index."""
    arrays: dict[str, int] = {}

    def refer(array: NDArray[Any]) -> dict[str, int]:
        return {"array": arrays.setdefault(json.dumps(_packed(array)), len(arrays))}

    text = json.dumps(signals, default=refer, allow_nan=False).replace("<", "\\u003c")
    return (
        f'<script type="application/json" id="arrays">[{",".join(arrays)}]</script>'
        f'<script type="application/json" id="signals">{text}</script>'
    )


def _packed(array: NDArray[Any]) -> dict[str, Any]:
    """As offset + scale · stored value, so that single precision serves for any size of signal."""
    finite = array[np.isfinite(array)]
    low, high = (finite.min().item(), finite.max().item()) if finite.size else (0, 0)
    offset, scale = min(max(0, low), high), high - low or 1
    if high - low < 2**32 and np.array_equal(array, np.rint(array)):
        offset, scale = low, 1
        stored = (array - low).astype(np.min_scalar_type(int(high - low)))
    else:
        stored = ((array - offset) / scale).astype(np.float32)
    packed = {"offset": offset, "scale": scale, "shape": array.shape}
    if np.array_equal(stored.ravel(), np.arange(array.size)):
        return packed
    data = base64.b64encode(stored.tobytes()).decode()
    return packed | {"type": stored.dtype.name.capitalize(), "data": data}
