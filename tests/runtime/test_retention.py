"""Frames get their own samples, however little memory those may take."""

from threading import Event

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrx
from streamrx.config.input import Baseband
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime
from streamrx.runtime import analysis, retention
from streamrx.runtime.opening import open_session
from streamrx.runtime.segments import cutter
from streamrx.sources.base import Chunk, Source
from streamrx.stages.measure import NOTHING_MORE


class Chunks(Source):
    def __init__(self, chunks, can_wait=True):
        self._chunks, self.antennas, self.can_wait = chunks, len(chunks[0].samples), can_wait

    def chunks(self, stop):
        yield from self._chunks


def numbered(first, count):
    return np.outer([1, 1j], np.arange(first, first + count)).astype(np.complex64)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from([0, 0, 0, 40]), st.integers(1, 300)), min_size=1, max_size=12),
    st.sampled_from([0, 4000, 1 << 20]),
    st.data(),
)
def test_an_excerpt_is_the_input_up_to_any_gap(stretches, memory, data):
    chunks, position, is_there = [], 0, []
    for lost, count in stretches:
        chunks.append(Chunk(numbered(position + lost, count), lost))
        position, is_there = position + lost + count, is_there + [False] * lost + [True] * count
    start = data.draw(st.sampled_from(np.flatnonzero(is_there).tolist()))
    end = start + data.draw(st.integers(1, 500))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(retention, "MEMORY_BYTES", memory)
        source = retention.Retained(Chunks(chunks))
        list(source.chunks(Event()))
        source.release(start)
        first, samples = source.excerpt(start, end, 0)
        source.release(np.inf)
    stop = min(end, [*is_there, False].index(False, start))
    assert first == start
    assert np.array_equal(samples, numbered(start, stop - start))
    assert source.excerpt(start, end, 0) is None


def test_a_source_that_cannot_wait_loses_its_oldest_samples(monkeypatch):
    monkeypatch.setattr(retention, "MEMORY_BYTES", 40_000)
    source = retention.Retained(Chunks([Chunk(numbered(1000 * n, 1000)) for n in range(5)], can_wait=False))
    list(source.chunks(Event()))
    assert source.has_forgotten
    assert source.excerpt(500, 900, 10) is None
    assert np.array_equal(source.excerpt(3500, 4500, 10).samples, numbered(3490, 1020))


@pytest.fixture(scope="module")
def air():
    made = [
        streamrx.generate(packets=3, bytes=100, snr=30, rx=1, **each)
        for each in ({"mcs": 3}, {"phy": "dsss"})
    ]
    return np.hstack([each.samples for each in made])


@pytest.mark.parametrize("runtime", [{}, {"triage": True}, {"triage": True, "replicas": 2}], ids=str)
def test_frames_have_their_samples_and_the_picked_their_quality(air, runtime, monkeypatch):
    monkeypatch.setattr(retention, "MEMORY_BYTES", 50_000)
    monkeypatch.setattr(cutter, "OWN_SAMPLES", 1)
    pieces = [Chunk(each.copy()) for each in np.array_split(air, 40, axis=1)]
    session = open_session(
        Chunks([*pieces, Chunk(pieces[0].samples[:, :100], 1000), *pieces]),
        Receiver(iterations=1),
        Runtime(processes=1, **runtime),
        Baseband(),
        wants=NOTHING_MORE,
        tell=pytest.fail,
        keeps_samples=True,
        also_measures=lambda frame: frame.index % 2 == 0,
    )
    frames, whole = list(session.frames()), np.hstack([air, np.zeros((1, 1000)), air[:, :100], air])
    assert [frame.index for frame in frames if frame.quality] == [0, 2, 6, 8]
    assert len(frames) == 12
    for frame in frames:
        first, samples = frame.excerpt
        assert first == frame.start - 160
        assert samples.shape[1] == frame.end - frame.start + 320
        assert np.array_equal(samples, whole[:, first : first + samples.shape[1]])


def test_a_caller_that_holds_all_frames_gets_only_so_many_points(air, monkeypatch):
    monkeypatch.setattr(analysis, "HELD_POINTS_BYTES", 1)
    frames = streamrx.decode(air, measure=True, iterations=1)
    assert [bool(frame.quality.points.size) for frame in frames[:3]] == [True, False, False]
    assert not any(frame.excerpt for frame in frames)
