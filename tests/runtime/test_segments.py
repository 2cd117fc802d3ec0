"""A recording that is cut by time gives what one receiver gives."""

import errno
import re
import tempfile
from contextlib import closing
from functools import cache

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

import streamrx
from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.pools import base as pools
from streamrx.pools.base import InlinePool
from streamrx.runtime.opening import open_session
from streamrx.runtime.segments import cutter, session
from streamrx.sources.base import Chunk, Source, Stamp
from streamrx.stages.measure import Wants
from tests.runtime.runs import dask_cluster, is_gone, pool_workers, started

TAIL = 20_480


@pytest.fixture(autouse=True, scope="module")
def short_segments():
    """No frame here is longer than the tail."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cutter, "OWN_SAMPLES", 0)
        patch.setattr(cutter, "_TAIL", TAIL)
        yield


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(session, "ProcessPool", lambda size, restarts: InlinePool())


@cache
def busy_air(bandwidth=20):
    """Back to back, so that a frame lies across nearly every cut. Some need the pipeline."""
    rng, width = np.random.default_rng(1), {"bandwidth": bandwidth, "rx": 2, "packets": 1, "cfo": 20e3}
    kinds = [{"mcs": int(rng.integers(9, 14)), "bytes": int(rng.integers(40, 1500))} for _ in range(50)]
    return np.hstack(
        [streamrx.generate(snr=22, seed=n, **width, **each).samples for n, each in enumerate(kinds)]
    )


class Recording(Source):
    def __init__(self, samples, rate=20e6, gaps=(), error=None):
        self.antennas, self.sample_rate, self.epoch_ns, self.centre_hz = len(samples), rate, 10**18, 2.4e9
        self._pieces, self._error = np.hsplit(samples, sorted(gaps)), error

    def chunks(self, stop):
        for n, piece in enumerate(self._pieces):
            stamp = Stamp(2 * 10**18 + n * 10**9, 5e9 + n) if n % 2 else None
            yield Chunk(np.ascontiguousarray(piece), lost=1234 * n, stamp=stamp)
        if self._error:
            raise self._error


def session_of(source, replicas, told=None, **band):
    settings = Receiver(iterations=2), Runtime(triage=True, replicas=replicas), Baseband(**band)
    tell = ([] if told is None else told).append
    return open_session(source, *settings, wants=Wants(csi=True), tell=tell)


def outcome(source, replicas, told=None, **band):
    run = session_of(source, replicas, told, **band)
    assert isinstance(run, session.CutSession) == (replicas > 1)
    frames = [
        (each, each.is_triaged, each.time_ns, each.frequency_hz, each.csi and each.csi.channel.tobytes())
        for each in run.frames()
    ]
    return frames, run.statistics


def assert_as_one_receiver(source, told=None, **band):
    expected = outcome(source, 1, **band)
    assert sum(frame.status == "ok" for frame, *_ in expected[0]) >= 30
    assert outcome(source, 2, told, **band) == expected


def test_local_workers_give_the_same_frames_and_counts_and_leave_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before = set(psutil.Process().children())
    assert_as_one_receiver(Recording(busy_air()))
    assert set(psutil.Process().children()) <= before
    assert not list(tmp_path.iterdir())


CUTS = [n * 2 * TAIL + offset for n in (1, 2, 3) for offset in (0, 16_384, 16_384 + TAIL)]


@settings(max_examples=6)
@given(st.sets(st.integers(1, 250_000) | st.sampled_from(CUTS), max_size=4), st.integers(0, 9000))
def test_gaps_and_stamps_may_lie_anywhere(gaps, skipped):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(session, "ProcessPool", lambda size, restarts: InlinePool())
        assert_as_one_receiver(Recording(busy_air()[:, skipped:], gaps=gaps))


@pytest.mark.parametrize("early", [-64, -1, 0, 1, 64])
def test_a_frame_that_starts_on_a_cut_comes_out_once(in_this_process, early):
    starts = [frame.start for frame in streamrx.decode(busy_air(), triage=True, iterations=1)]
    start = next(each for each in starts if each > CUTS[1] + 64)
    assert_as_one_receiver(Recording(busy_air()[:, start - CUTS[1] + early :]))


def test_a_faulty_radio_at_another_rate_is_corrected_as_in_one_piece(in_this_process):
    fast = resample_poly(busy_air(), 3, 2, axis=1)
    turns = np.exp(2j * np.pi * np.arange(fast.shape[1]) * np.array([[4e6], [6.1e6]]) / 30e6)
    heard = fast * turns[0] + 0.1 * turns[1]
    heard = (heard + 0.04 * heard.conj()).astype(np.complex64)
    assert_as_one_receiver(Recording(heard, 30e6, gaps=[200_001]), offset=4e6)


def test_antennas_that_part_midway_hand_the_rest_to_one_receiver(in_this_process):
    samples, told = busy_air().copy(), []
    late = samples[1, 120_000:]
    late *= np.exp(2j * np.pi * 60e3 / 20e6 * np.arange(len(late))).astype(np.complex64)
    assert_as_one_receiver(Recording(samples), told)
    assert ["separate radios" in line for line in told] == [True]


def test_a_damaged_input_gives_its_frames_and_then_the_error(in_this_process):
    frames, source = [], Recording(busy_air(), error=streamrx.InputError("cut off"))
    with pytest.raises(streamrx.InputError, match="cut off"):
        frames += session_of(source, 2).frames()
    assert len(frames) == 50


def decoding_long_air(**options):
    return streamrx.decode_iter(np.tile(busy_air(), 4), triage=True, iterations=1, **options)


@cache
def unharmed():
    return list(decoding_long_air(replicas=1))


def decode_through(harm, **options):
    with closing(decoding_long_air(replicas=2, **options)) as frames:
        first = next(frames)
        for worker in pool_workers():
            harm(worker)
        return [first, *frames]


def test_local_workers_that_die_are_replaced_unless_restarts_is_zero():
    assert decode_through(psutil.Process.kill, restarts=1) == unharmed()
    with pytest.raises(streamrx.RunError, match=r"died \(Killed\) with the samples from"):
        decode_through(psutil.Process.kill, restarts=0)


def test_local_workers_that_freeze_are_relieved_after_twelve_times_the_patience(caplog, monkeypatch):
    monkeypatch.setattr(pools, "_TIMES_THE_LONGEST", 0)  # Or a slow start would lengthen the wait.
    assert decode_through(psutil.Process.suspend, patience=0.25) == unharmed()
    assert any("for 3 s, and may be frozen" in line for line in caplog.messages)
    assert not pool_workers()


def test_leaving_early_ends_the_workers():
    with closing(streamrx.decode_iter(busy_air(), triage=True, replicas=2)) as frames:
        next(frames)
        workers = pool_workers()
    assert workers
    assert all(map(is_gone, workers))


@pytest.mark.slow
def test_dask_gives_each_frame_once_and_in_order_though_a_worker_is_killed(tmp_path):
    long, options = np.tile(busy_air(), 2), {"iterations": 2}
    wide = options | {"bandwidth": 40, "rate": 40e6}
    with dask_cluster(tmp_path, 2) as (address, workers):
        cluster = {"scheduler": address, "replicas": 2}
        frames = streamrx.decode_iter(long, **cluster, **options)
        first = [next(frames) for _ in range(15)]
        workers[0].kill()
        assert [*first, *frames] == streamrx.decode(long, **options)
        cut, whole = (streamrx.decode(busy_air(40), **where, **wide) for where in (cluster, {}))
    assert [(each.start, each.psdu) for each in cut] == [(each.start, each.psdu) for each in whole]


def test_an_antenna_that_fades_over_a_cut_is_not_taken_for_another_radio(in_this_process):
    samples, rng = busy_air().copy(), np.random.default_rng(0)
    level = samples[1, :300].std()
    samples[1, 38_000:110_000] = level * (rng.normal(size=(72_000, 2)) @ [1, 1j]) / 2**0.5
    cut, whole = (outcome(Recording(samples), replicas) for replicas in (2, 1))
    assert (cut[1].is_parted, whole[1].is_parted) == (False, False)
    assert cut[0] == whole[0]


def test_a_full_temporary_folder_is_named(in_this_process, monkeypatch):
    def full(file, array):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(cutter.np, "save", full)
    with pytest.raises(streamrx.RunError, match=r"TMPDIR.*--replicas 1.*No space"):
        list(session_of(Recording(busy_air()), 2).frames())


@pytest.mark.slow
def test_a_run_that_is_stopped_counts_only_what_it_has_decoded(tmp_path):
    capture = streamrx.generate(packets=100, bytes=200, mcs=3, rx=1, snr=40, channel="awgn")
    np.save(tmp_path / "a.npy", np.tile(capture.samples, 100))
    with started("decode", tmp_path / "a.npy", "--triage", "--replicas", 2) as process:
        process.stdout.readline()  # The rest stays in the pipe, which holds the run up.
        process.terminate()
        said = process.communicate(timeout=120)[1]
    read, frames = (
        int(re.search(each, said)[1].replace(",", "")) for each in (r"Read (\S+)", r"(\S+) frames:")
    )
    assert "100%" not in said
    assert frames == pytest.approx(100 * read / capture.samples.size, abs=100)
    assert frames < 10_000
