"""Binary formats, and the traps in the libraries that read them."""

import gzip
import io
import json
import lzma
import resource
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
import tifffile
from PIL import Image
from scipy.io import savemat

import onebit
from onebit import OnebitError, read_signal
from tests.support import cli

WAVE = np.rint(99 * np.sin(np.arange(50) / 3))


@pytest.mark.parametrize("writer", ["ascii", "binary", "ltspice"])
@pytest.mark.parametrize("declared", [50, 10**12])
def test_spice_rawfiles(writer, declared):
    head = f"Title: rc\nPlotname: Transient\nFlags: real\nNo. Points: {declared}\nVariables:\n"
    head += "\t0\ttime\ttime\n\t1\tv(in)\tvoltage\n\t2\ti(r1)\tcurrent\n"
    points = [(i / 8000, 1.0, x) for i, x in enumerate(WAVE.tolist())]
    if writer == "ascii":
        body = "Values:\n" + "".join(
            f"{i}\t{t}\n\t{v}\n\t{x}\n" for i, (t, v, x) in enumerate(points)
        )
        data = (head + body).encode()
    else:
        kind, encoding = ("f8,f4,f4", "utf-16-le") if writer == "ltspice" else ("f8,f8,f8", "ascii")
        data = f"{head}Binary:\n".encode(encoding) + np.array(points, kind).tobytes()
    Path("in.raw").write_bytes(data)
    signal = read_signal("in.raw", "i(r1)")
    assert (signal.samples.tolist(), signal.rate, signal.unit) == (WAVE.tolist(), 8000, "A")
    assert ("cut short" in " ".join(signal.notices)) == (declared > 50)


def test_compressed_files_level_4_and_a_matrix_with_times():
    matrix = np.column_stack([np.arange(50) / 200, WAVE])
    savemat("in.mat", {"val": matrix}, format="4")
    Path("in.mat.gz").write_bytes(gzip.compress(Path("in.mat").read_bytes()))
    signal = read_signal("in.mat.gz")
    assert (signal.samples.tolist(), signal.rate) == (WAVE.tolist(), 200)
    assert read_signal("in.mat", 0).notices == ("channel 0 holds times",)
    Path("cut.gz").write_bytes(Path("in.mat.gz").read_bytes()[:-30])
    with pytest.raises(OnebitError, match="cut short"):
        read_signal("cut.gz")


def test_matlab_handles_are_no_samples():
    with h5py.File("in.mat", "w") as file:
        file["table"] = np.array([[3707764736, 2, 1, 1, 1, 1]], "u4")
        file["table"].attrs["MATLAB_object_decode"] = 3
    with pytest.raises(OnebitError, match="table2array"):
        read_signal("in.mat")
    savemat("in.mat", {"scope": {"Data": WAVE, "XInc": 1e-3}, "notes": np.array([1, "a"], object)})
    signal = read_signal("in.mat")
    assert (signal.samples.tolist(), signal.rate) == (WAVE.tolist(), 1000)
    assert "cannot be read" in signal.notices[0]


def sigmf_members(name, samples, **capture):
    captures = [{"core:sample_start": 0}, {"core:sample_start": 20, **capture}]
    meta = {
        "global": {"core:datatype": "ri16_le", "core:sample_rate": len(samples)},
        "captures": captures,
    }
    data = samples.astype("<i2").tobytes()
    data = data[:40] + b"x" * capture.get("core:header_bytes", 0) + data[40:]
    return {
        f"{name}/{name}.sigmf-meta": json.dumps(meta).encode(),
        f"{name}/{name}.sigmf-data": data,
    }


@pytest.mark.parametrize("name", ["in.sigmf", "in.sigmf.gz", "in.sigmf.xz", "in.sigmf.zip"])
def test_sigmf_archives(name):
    members = {"a/._a.sigmf-meta": b"fork", **sigmf_members("a", WAVE, **{"core:header_bytes": 7})}
    members |= sigmf_members("b", -WAVE[:30])
    with tarfile.open("in.sigmf", "w") as tar, zipfile.ZipFile("in.sigmf.zip", "w") as archive:
        for member, data in members.items():
            info = tarfile.TarInfo(member)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
            archive.writestr(member, data)
    for suffix, module in (("gz", gzip), ("xz", lzma)):
        Path(f"in.sigmf.{suffix}").write_bytes(module.compress(Path("in.sigmf").read_bytes()))
    first, second = read_signal(name), read_signal(name, "b")
    assert (first.samples.tolist(), first.rate) == (WAVE.tolist(), 50)
    assert "recordings a, b" in first.notices[0]
    assert (second.samples.tolist(), second.rate) == ((-WAVE[:30]).tolist(), 30)


def test_8_bit_tiffs_keep_their_values():
    signed = np.array([[-100, 0], [27, 127]], "i1")
    tifffile.imwrite("signed.tif", signed)
    tifffile.imwrite("white.tif", signed.view("u1"), photometric="miniswhite")
    Image.fromarray(signed.view("u1")).save("lzw.tif", compression="tiff_lzw", tiffinfo={339: 2})
    for name, pixels in (("signed", signed), ("white", signed.view("u1")), ("lzw", signed)):
        assert np.array_equal(read_signal(f"{name}.tif").samples, pixels), name


@pytest.mark.parametrize("declared", [0, 2**35])
def test_a_flac_file_s_declared_length_is_not_trusted(declared):
    soundfile.write("in.flac", np.tile(WAVE / 128, 200), 8000)
    data = bytearray(Path("in.flac").read_bytes())
    data[21:26] = (int.from_bytes(data[21:26]) >> 36 << 36 | declared).to_bytes(5)
    Path("in.flac").write_bytes(data)
    assert onebit.inspect("in.flac")["samples"] == 10_000
    assert np.array_equal(read_signal("in.flac").samples, np.tile(WAVE / 128, 200))


def test_a_cut_rf64_file_gets_a_notice():
    soundfile.write("in.wav", WAVE / 128, 8000, format="RF64")
    assert not read_signal("in.wav").notices
    Path("in.wav").write_bytes(Path("in.wav").read_bytes()[:-20])
    assert "cut short" in read_signal("in.wav").notices[0]


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.hea", b"a 1 250 9\n", "WFDB.*rdsamp"),
        ("a.dat", bytes(range(256)), "WFDB"),
        ("a.edf", b"0".ljust(168) + b"01.02.2603.04.05", "EDF.*convert"),
        ("a.tdms", b"TDSm\x0e\0\0\0", "TDMS.*convert"),
        ("a.mat", b"# Created by Octave\n1\n", "Octave.*-v7"),
    ],
)
def test_a_format_that_is_not_read_is_named(name, content, advice):
    Path(name).write_bytes(content)
    with pytest.raises(OnebitError, match=advice):
        read_signal(name)


@pytest.mark.slow
def test_inspect_reads_standard_input():
    for flags, text in (((), "v\n1\n2\n5\n"), (("--raw", "u8"), "\x01\x02\x05")):
        facts = json.loads(cli("inspect", "-", "--json", *flags, input=text).stdout)
        assert (facts["samples"], facts["input_range"]) == (3, [1, 5])


@pytest.mark.slow
def test_what_unpacks_past_the_limit_is_refused_under_a_memory_cap():
    Path("in.csv.gz").write_bytes(gzip.compress(b"0\n" * 2**23) * 1000)  # 16 GB
    with zipfile.ZipFile("in.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", bytes(300 * 2**20))
    savemat("in.mat", {"a": np.zeros(300 * 2**17)}, do_compression=True)
    with h5py.File("hollow.mat", "w") as file:
        file.create_dataset("a", (10**12,), float, chunks=(1000,))
    for name in ("in.csv.gz", "in.npz", "in.mat", "hollow.mat"):
        cap = resource.RLIMIT_AS, (2**30, 2**30)
        done = cli("inspect", name, preexec_fn=lambda cap=cap: resource.setrlimit(*cap))
        assert (done.returncode, "unpacks to more than the limit" in done.stderr) == (2, True), name
