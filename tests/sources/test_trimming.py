"""`--start` and `--duration`, against the whole input."""

import gzip
import json
from functools import cache
from threading import Event
from unittest.mock import patch

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.io import savemat

import streamrx
from streamrx.errors import InputError
from streamrx.sources import trimming
from streamrx.sources.opening import open_input
from streamrx.sources.wrapper import Watched
from tests.decoding import QUICK, run_here
from tests.sources.reading import interleaved, written
from tests.sources.recorders import meta_header
from tests.sources.test_containers import RECORDINGS, SAMPLES, laid_out
from tests.sources.test_live import fifo
from tests.sources.test_radio import driver, radio  # noqa: F401
from tests.sources.test_sigmf import core, metadata

RATE, NOON = 20e6, 1_767_268_800
FAST = {"processes": 1, "iterations": 1}


@pytest.fixture
def no_margins():
    with patch.multiple(trimming, _LEAD_MS=0, _TAIL_MS=0):
        yield


def by_position(source):
    """The positions of the part's own samples, and those."""
    positions, pieces, end = [np.empty(0, int)], [np.empty((source.antennas, 0))], 0
    for chunk in source.chunks(Event()):
        assert chunk.samples.flags.c_contiguous
        first, end = end + chunk.lost, end + chunk.lost + chunk.samples.shape[1]
        if first in source.part.starts:
            positions.append(np.arange(first, end))
            pieces.append(chunk.samples)
    return np.concatenate(positions), np.hstack(pieces)


def ramp(length, antennas=1):
    return (np.arange(length) + 1j * np.arange(1, antennas + 1)[:, None]).astype(np.complex64)


@pytest.mark.parametrize("name", RECORDINGS)
def test_every_container_gives_its_part(tmp_path, name):
    laid_out(tmp_path, RECORDINGS[name][0])
    rate = open_input(tmp_path / name).sample_rate
    positions, samples = by_position(open_input(tmp_path / name, start=1100 / rate, duration=300 / rate))
    assert_array_equal(positions, np.arange(1100, 1400))
    assert_array_equal(samples, SAMPLES[:, 1100:1400])


def _hdf5(path, samples):
    with h5py.File(path, "w") as file:
        file["iq"] = samples


def _bursts(samples):
    return {f"arr_{n}": each for n, each in enumerate(np.array_split(samples, 3, axis=1))}


FORMS = {
    "a.cf32": lambda path, samples: written(path, interleaved(samples).tobytes()),
    "a.cf32.gz": lambda path, samples: written(path, gzip.compress(interleaved(samples).tobytes(), 1)),
    "rows.npy": np.save,
    "fortran.npy": lambda path, samples: np.save(path, np.asfortranarray(samples)),
    "packed.npz": np.savez_compressed,
    "bursts.npz": lambda path, samples: np.savez(path, **_bursts(samples)),
    "bursts.mat": lambda path, samples: savemat(path, _bursts(samples)),
    "a.h5": _hdf5,
}


@pytest.mark.usefixtures("no_margins")
@pytest.mark.parametrize("name", FORMS)
def test_two_antennas_are_sought_or_read_past(tmp_path, name):
    FORMS[name](tmp_path / name, whole := ramp(150_000, 2))
    options = {"variable": "arr_*"} if "bursts" in name else {"format": "cf32"} if "cf32" in name else {}
    source = open_input(tmp_path / name, start="4.01ms", duration="2ms", channels=2, **options)
    assert_array_equal(by_position(source)[1], whole[:, 80_200:120_200])


@pytest.mark.parametrize("form", ["bare", "two files", "npy", "array", "inline"])
def test_the_end_of_a_huge_recording_comes_at_once(tmp_path, form):
    """Reading these sparse files through would outlast the test's patience."""
    length, end, path = 20_000_000 * 3600, ramp(1000), tmp_path / "huge"
    with path.open("wb") as file:
        if form == "npy":
            header = {"descr": "<c8", "fortran_order": False, "shape": (length + 1000,)}
            np.lib.format.write_array_header_1_0(file, header)
        for half in range(2):
            file.write(meta_header(4 * length, (5 + 1800 * half, 0.0), RATE) * (form == "inline"))
            file.seek(4 * length, 1)
        file.write(meta_header(0, (3605, 0.0), RATE) * (form == "inline") + end.tobytes())
    if form == "array":
        end = np.ones((1, 1000), np.complex64)
    inputs = {"two files": [path, path], "array": np.broadcast_to(end[0, 0], length + 1000)}.get(form, path)
    positions, samples = by_position(open_input(inputs, start="1h", format="cf32"))
    assert positions[0] == length
    assert_array_equal(samples[-1:], end)


def with_gaps(folder, form, lengths, gaps):
    """Each sample's real part is its position."""
    starts = np.cumsum([0, *lengths[:-1]]).tolist()
    firsts = [start + sum(gaps[:n]) for n, start in enumerate(starts)]
    data = [(ramp(length) + first).tobytes() for length, first in zip(lengths, firsts, strict=True)]
    if form == "sigmf":
        captures = [
            core(sample_start=start, global_index=first, frequency=1e9 + n)
            for n, (start, first) in enumerate(zip(starts, firsts, strict=True))
        ]
        written(folder / "a.sigmf-data", b"".join(data))
        return written(folder / "a.sigmf-meta", metadata(captures, datatype="cf32_le", sample_rate=RATE))
    headers = [
        meta_header(len(each), (NOON, first / RATE), RATE, rx_freq=1e9 + n)
        for n, (each, first) in enumerate(zip(data, firsts, strict=True))
    ]
    if form == "inline":
        return written(folder / "inline", b"".join(map(bytes.__add__, headers, data)))
    written(folder / "apart.hdr", b"".join(headers))
    return written(folder / "apart", b"".join(data))


@pytest.mark.usefixtures("no_margins")
@pytest.mark.parametrize("form", ["sigmf", "inline", "apart", "inline and apart"])
@settings(max_examples=25)
@given(
    lengths=st.lists(st.integers(1, 30_000), min_size=4, max_size=4),
    gaps=st.lists(st.just(0) | st.integers(2, 50_000), min_size=3, max_size=3),
    share=st.floats(0, 1),
    count=st.integers(1, 60_000),
)
def test_gaps_and_stamps_before_the_part_still_count(tmp_path_factory, form, lengths, gaps, share, count):
    folder = tmp_path_factory.mktemp("gaps")
    paths = [with_gaps(folder, each, lengths, gaps) for each in form.split(" and ")]
    whole = Watched(open_input(paths, format="cf32"), map_gaps=True)
    everywhere, first = by_position(whole)[0], int(share * (sum(lengths) + sum(gaps) - 1))
    part = Watched(open_input(paths, format="cf32", start=first / RATE, duration=count / RATE), map_gaps=True)
    positions, samples = by_position(part)
    assert_array_equal(positions, everywhere[(everywhere >= first) & (everywhere < first + count)])
    assert_array_equal(samples[-1].real, positions)
    assert part.samples_read == len(positions)
    assert part.samples_read + part.samples_lost == min(count, everywhere[-1] + 1 - first)
    assert part.segments == whole.segments[: len(part.segments)]
    assert part.epoch_ns == whole.epoch_ns


@cache
def capture():
    """Its first frame lies beyond the lead of a part that starts there."""
    samples = streamrx.generate(mcs=4, packets=12, bytes=400, snr=30, rx=1).samples
    return np.hstack([np.zeros((1, 300_000), np.complex64), samples])


@pytest.fixture
def retuned(tmp_path):
    """With a gap and a clock that was set before the frames, and a gap and a retuning among them."""
    middle = streamrx.decode(capture(), **FAST)[6].start - 40
    captures = [
        core(sample_start=0, frequency=2412e6, datetime="2026-01-01T12:00:00Z"),
        core(sample_start=500, global_index=70_500, frequency=2437e6, datetime="2026-01-01T13:00:00Z"),
        core(sample_start=middle, global_index=middle + 71_000, frequency=5180e6),
    ]
    written(tmp_path / "a.sigmf-data", capture().tobytes())
    return written(tmp_path / "a.sigmf-meta", metadata(captures, datatype="cf32_le", sample_rate=RATE))


def facts(frames):
    return [(each.start, each.time_ns, each.frequency_hz, each.status, each.psdu) for each in frames]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"triage": True},
        {"replay": 0.2},
        pytest.param({"triage": True, "replicas": 2}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_part_has_the_frames_that_begin_in_it_whole_and_in_their_places(retuned, tmp_path, options):
    whole = streamrx.decode(retuned, pcap=tmp_path / "whole.pcap", **FAST, triage="triage" in options)
    since, until = whole[3].start, whole[8].start + 300
    times = {"start": since / RATE, "duration": (until - since) / RATE}
    part = streamrx.decode(retuned, pcap=tmp_path / "part.pcap", **times, **FAST, **options)
    assert facts(part) == facts(whole[3:9])
    assert [(frame.index, frame.status) for frame in part] == [(n, "ok") for n in range(6)]
    assert (part.summary.samples, part.summary.lost_samples) == (until - since - 1000, 1000)
    # Where the noise sets in is a burst in the margin, which replicas cannot tell from the part's own.
    assert (part.summary.bursts, part.summary.headers) == (6 + ("replicas" in options), 6)
    # The first record's time, its lengths, and radiotap as far as TSFT.
    assert (tmp_path / "part.pcap").read_bytes()[24:56] in (tmp_path / "whole.pcap").read_bytes()


def test_parts_in_a_row_have_every_frame_once():
    whole, parts = streamrx.decode(capture(), **FAST), []
    edges = [0, whole[2].start + 1, whole[5].end - 10, whole[9].start, capture().shape[1] + 5]
    for since, until in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        parts += streamrx.decode(capture(), start=since / RATE, duration=(until - since) / RATE, **FAST)
    assert facts(parts) == facts(whole)


def test_a_quiet_part_is_not_blamed_for_the_frames_beside_it():
    frames = streamrx.decode(capture(), start="12ms", duration="2ms", **FAST)
    assert (frames, frames.summary.bursts, frames.summary.samples) == ([], 0, 40_000)


def test_a_pipe_is_read_past(tmp_path):
    whole = streamrx.decode(capture(), **FAST)
    path = fifo(tmp_path / "pipe", capture().tobytes())
    part = streamrx.decode(path, format="cf32", start=whole[10].start / RATE, **FAST)
    assert facts(part) == facts(whole[10:])
    assert part.summary.lost_samples == 0


def test_a_duration_ends_a_radios_run_and_frees_it(radio, tmp_path):  # noqa: F811
    name = radio(loop=1, samples=10**12, speed=0.05, clock=NOON * 10**9)
    frames = streamrx.decode(name, frequency="ch6", channels=2, start="12ms", duration="1ms", **FAST)
    assert (frames.summary.samples, frames.summary.lost_samples) == (20_000, 0)
    assert len(frames) > 3
    assert all(240_000 <= each.start < 260_000 and each.status == "ok" for each in frames)
    assert all(abs(each.time_ns - NOON * 10**9 - 50 * each.start) <= 1 for each in frames)
    assert (tmp_path / "log").read_text().endswith("unmake\n")


@pytest.mark.parametrize("name", ["a.cf32", "a.cf32.gz", "rows.npy"])
def test_a_start_beyond_the_end_is_refused(tmp_path, name):
    FORMS[name](tmp_path / name, capture()[:, -2000:])
    result = run_here("decode", tmp_path / name, "--start", "100us", *QUICK)
    assert result.returncode == 2
    assert result.stderr.endswith("is beyond the input, which ends at 0.0001 s. Give an earlier time.\n")


def test_a_known_end_is_checked_before_any_output_is_touched(retuned):
    with pytest.raises(InputError, match="beyond the input"):
        streamrx.decode(retuned, start=1, pcap=retuned.with_name("a.pcap"))
    assert not retuned.with_name("a.pcap").exists()


@pytest.mark.parametrize("target", ["a.sigmf-meta", "other.sigmf-meta", "gnuradio"])
def test_annotating_a_part_keeps_the_rest(retuned, tmp_path, target):
    def stated():
        document = json.loads(path.read_text())
        return document["captures"], [
            (a["core:sample_start"], a["streamrx:psdu"]) for a in document["annotations"]
        ]

    source, path = retuned, tmp_path / target
    if target == "gnuradio":
        data, path = capture().tobytes(), tmp_path / "other.sigmf-meta"
        segments = [(0.0, data[:8000]), (0.01, data[8000:] + bytes(9_000_000)), (1.0, data)]
        source = written(
            tmp_path / "inline",
            b"".join(meta_header(len(each), (NOON, at), RATE) + each for at, each in segments),
        )
    options = {"annotate": path, "format": "cf32", **FAST}
    whole = streamrx.decode(source, **options)
    before = stated()
    times = {"start": whole[4].start / RATE, "duration": (whole[8].start - whole[4].start) / RATE}
    assert len(streamrx.decode(source, **times, **options)) == 4
    assert stated() == before
    assert len(before[1]) == len(whole) >= 12
