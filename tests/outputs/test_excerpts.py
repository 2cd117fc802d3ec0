"""`decode --excerpts`."""

import json

import numpy as np
import pytest
import sigmf

import streamrx
from tests.decoding import QUICK, run_here
from tests.files.room import files_limited_to
from tests.outputs.mpdus import address, on_the_air, uplink

LIGHT = {"processes": 1, "iterations": 2}
LOST = 50_000


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Two antennas of 16-bit integers, with a gap before the last two of four frames."""
    capture = streamrx.generate(mcs=9, packets=4, bytes=200, snr=30)
    counts = np.round(2000 * capture.samples)
    path = tmp_path_factory.mktemp("in") / "x.sigmf-meta"
    counts.T.copy().view(np.float32).astype("<i2").tofile(path.with_suffix(".sigmf-data"))
    cut = (capture.frames[1].end + capture.frames[2].start) // 2
    fields = {"core:datatype": "ci16_le", "core:sample_rate": 20e6, "core:num_channels": 2}
    captures = [
        {"core:sample_start": 0, "core:frequency": 2437e6, "core:datetime": "2026-01-01T00:00:00Z"},
        {"core:sample_start": cut, "core:frequency": 2437e6, "core:global_index": cut + LOST},
    ]
    path.write_text(json.dumps({"global": fields, "captures": captures}))
    return path, counts, capture.frames


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def pairs(*numbers):
    return [f"frame-{n:06}.sigmf-{part}" for n in numbers for part in ("data", "meta")]


@pytest.mark.parametrize("how", [{}, {"replay": 100}], ids=["plain", "live"])
def test_an_excerpt_is_the_inputs_own_samples_in_valid_sigmf(recording, tmp_path, how):
    path, counts, sent = recording
    frames = streamrx.decode(path, excerpts=tmp_path, **LIGHT, **how)
    assert names_in(tmp_path) == pairs(0, 1, 2, 3)
    assert {frame.excerpt for frame in frames} == {None}
    for n, each in enumerate(sent):
        saved = sigmf.fromfile(tmp_path / f"frame-{n:06}.sigmf-meta")
        saved.validate()
        samples, (capture,), (annotation,) = (
            saved.read_samples().T,
            saved.get_captures(),
            saved.get_annotations(),
        )
        first = capture["core:global_index"] - LOST * (n > 1)
        assert np.array_equal(samples, counts[:, first : first + samples.shape[1]])
        assert first + annotation["core:sample_start"] == pytest.approx(each.start, abs=4)
        assert annotation["core:sample_count"] == pytest.approx(each.end - each.start, abs=4)
        assert (capture["core:frequency"], annotation["streamrx:psdu"]) == (2437e6, each.psdu.hex())


def test_an_excerpt_decodes_to_its_frame_at_its_time(recording, tmp_path):
    frames = streamrx.decode(recording[0], excerpts=tmp_path, frames=[3], **LIGHT)
    assert names_in(tmp_path) == pairs(3)
    (again,) = streamrx.decode(tmp_path / "frame-000003.sigmf-meta", **LIGHT)
    assert (again.psdu, again.frequency_hz) == (recording[2][3].psdu, 2437e6)
    assert again.time_ns == pytest.approx(frames[3].time_ns, rel=0, abs=100)


def test_the_command_saves_all_that_pass_its_address_and_start(tmp_path):
    samples = on_the_air(*(uplink(address(2 + n % 2), address(1)) for n in range(26)))
    np.save(tmp_path / "x.npy", samples)
    flags = "--excerpts", "out", "--address", address(3), "--start", "10us"
    result = run_here("decode", "x.npy", *QUICK, *flags, cwd=tmp_path)
    assert "Saved the samples of 13 frames in out." in result.stderr
    assert names_in(tmp_path / "out") == pairs(*range(1, 26, 2))
    streamrx.decode(samples, excerpts=tmp_path / "all", **LIGHT)
    assert names_in(tmp_path / "all") == pairs(*range(26))


def commented(folder):
    path = folder / "frame-000000.sigmf-meta"
    path.write_text(path.read_text().replace('"core:label"', '"core:comment": "mine", "core:label"'))


@pytest.mark.parametrize(
    "change",
    [
        commented,
        lambda folder: (folder / "frame-000000.sigmf-data").write_text("mine"),
        lambda folder: (folder / "frame-000000.sigmf-meta").unlink(),
    ],
    ids=["comment", "other samples", "no metadata"],
)
def test_only_untouched_excerpts_are_replaced_unless_forced(recording, tmp_path, change):
    options = {"excerpts": tmp_path, "frames": [0], **LIGHT}
    for _ in range(2):
        streamrx.decode(recording[0], **options)
    change(tmp_path)
    with pytest.raises(streamrx.InputError, match="is not an excerpt that streamrx wrote"):
        streamrx.decode(recording[0], **options)
    streamrx.decode(recording[0], force=True, **options)
    with pytest.raises(streamrx.InputError, match="would overwrite the input"):
        streamrx.decode(tmp_path / "frame-000000.sigmf-meta", force=True, **options)


def test_a_full_disk_leaves_whole_pairs(tmp_path):
    samples = on_the_air(*(uplink(address(2), address(1), size=size) for size in (9, 900)))
    streamrx.decode(samples, **LIGHT)  # Any kernels are cached while there is room.
    with files_limited_to(60_000), pytest.raises(streamrx.RunError, match=r"Cannot write .*frame-000001"):
        streamrx.decode(samples, excerpts=tmp_path, **LIGHT)
    assert names_in(tmp_path) == pairs(0)
