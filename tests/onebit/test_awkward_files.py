"""Files in the layouts that firmware, circuit and biosignal tools write."""

import json

import pytest

import onebit
from onebit.files.opening import open_signal
from onebit.files.reading import InputOptions
from tests.support import ROOT

FOLDER = ROOT.parent / "shared" / "awkward"


def manifest():
    path = FOLDER / "manifest.json"
    absent = pytest.param({}, marks=pytest.mark.skip(f"{path} is absent"))
    return json.loads(path.read_text())["files"] if path.exists() else [absent]


@pytest.mark.parametrize("entry", manifest(), ids=lambda entry: entry.get("file", ""))
def test_public_files_read_as_their_manifest_says(entry):
    path, word = FOLDER / entry["file"], entry.get("or_a_message_with")
    try:
        with open_signal(path, InputOptions(channel=entry.get("ask_for_channel"))) as found:
            samples, said = found.read(0, found.shape[0]).ravel(), " ".join(found.notices)
    except onebit.OnebitError as error:
        assert word and word in str(error).replace(str(path), "").lower(), error
        return
    if not (word and word in said.lower()):
        right = entry["reading"]
        assert (len(samples), found.unit.replace("full scale", "")) == (
            right["n_samples"],
            right["unit"],
        )
        assert [*samples[:3], samples[-1]] == pytest.approx([*right["first3"], right["last"]])
        assert found.rate == ((rate := right["sample_rate_hz"]) and pytest.approx(rate, rel=3e-3))
        assert found.channels[found.channel] == right.get("channel", found.channels[found.channel])
        assert list(found.channels) == right.get("channels", list(found.channels))
