import os
import time
from threading import Event, Thread, Timer

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from streamrx.diagnosis.lookout import Excerpts, Lookout
from streamrx.errors import InputError
from streamrx.sources import backlog, feeds
from streamrx.sources.opening import open_input
from streamrx.sources.wrapper import Watched
from tests.sources.reading import interleaved, read, recording, samples_of, stored, written
from tests.sources.test_sigmf import core, save
from tests.sources.test_wav import chunk, layout, wav

DATA = stored(recording(), "<i2")[0]


def fifo(path, data=None):
    os.mkfifo(path)
    if data is not None:
        Thread(target=path.write_bytes, args=(data,), daemon=True).start()
    return path


def take(chunks, count):
    """Exactly `count` samples, without asking for a chunk more."""
    taken = []
    while sum(samples.shape[1] for samples in taken) < count:
        taken.append(next(chunks).samples)
    return np.hstack(taken)


@pytest.mark.parametrize(
    "data",
    [
        DATA,
        wav(layout(), chunk(b"data", DATA, 0)),
        "".join(f"{i} {q}\n" for i, q in interleaved(recording())).encode(),
    ],
    ids=["raw", "wav", "text"],
)
def test_a_fifo_needs_no_flags(tmp_path, data):
    source = open_input(fifo(tmp_path / "pipe", data))
    assert (source.live, source.can_wait) == (True, True)
    assert_array_equal(samples_of(source), recording())


@pytest.mark.parametrize("format", [None, "ci16"])
def test_samples_come_out_while_the_writer_pauses(tmp_path, format):
    path = fifo(tmp_path / "pipe")
    with path.open("r+b", buffering=0) as pipe:
        pipe.write(DATA[:4001])
        stop = Event()
        chunks = open_input(path, format=format).chunks(stop)
        assert_array_equal(take(chunks, 1000), recording()[:, :1000])
        pipe.write(DATA[4001:4040])
        assert_array_equal(take(chunks, 10), recording()[:, 1000:1010])
        stop.set()
        assert list(chunks) == []


@pytest.mark.parametrize("answer", [False, None], ids=["as on macOS", "too high a descriptor"])
def test_a_fifo_ends_with_its_writer_though_the_system_does_not_report_it(tmp_path, monkeypatch, answer):
    monkeypatch.setattr(feeds, "wait_readable", lambda *_: time.sleep(0.001) or answer)
    source = open_input(path := fifo(tmp_path / "pipe"), format="ci16")
    Timer(0.1, path.write_bytes, [DATA]).start()
    assert_array_equal(samples_of(source), recording())


def test_a_fifo_that_nobody_opens_can_time_out(tmp_path):
    assert read(fifo(tmp_path / "pipe"), format="ci8", idle_timeout=0.1).size == 0


def test_one_recorder_writing_large_blocks_to_two_fifos(tmp_path):
    expected = np.tile(recording(2), 10)
    paths = [fifo(tmp_path / "ch0"), fifo(tmp_path / "ch1")]

    def record():
        with paths[0].open("wb") as first, paths[1].open("wb") as second:
            for half in np.split(expected, 2, axis=1):
                first.write(stored(half[:1], "<i2")[0])
                second.write(stored(half[1:], "<i2")[0])

    Thread(target=record, daemon=True).start()
    assert_array_equal(read(paths), expected)


@pytest.mark.parametrize("name", ["a.sigmf-meta", "bare"])
def test_a_growing_file_is_followed_until_it_is_idle(tmp_path, name):
    save(tmp_path, DATA[:4002])
    os.link(tmp_path / "a.sigmf-data", tmp_path / "bare")
    chunks = open_input(tmp_path / name, follow=True, idle_timeout=0.3).chunks(Event())
    assert_array_equal(take(chunks, 1000), recording()[:, :1000])
    with (tmp_path / "bare").open("ab") as file:
        file.write(DATA[4002:])
    assert_array_equal(np.hstack([chunk.samples for chunk in chunks]), recording()[:, 1000:])


def test_a_followed_file_that_begins_anew_is_an_error(tmp_path):
    chunks = open_input(written(tmp_path / "a", DATA), format="ci16", follow=True).chunks(Event())
    take(chunks, len(DATA) // 4)
    written(tmp_path / "a", b"")
    with pytest.raises(InputError, match="shrank"):
        next(chunks)


def test_a_replay_gives_no_sample_before_it_is_due():
    source = open_input(recording()[:, :4000], rate=40e6, replay=0.001)
    assert (source.live, source.can_wait) == (True, False)
    began, position, origins = time.monotonic_ns(), 0, set()
    for piece in source.chunks(Event()):
        assert_array_equal(piece.samples, recording()[:, position : position + piece.samples.shape[1]])
        position += piece.samples.shape[1]
        origins.add(piece.due_ns - position * 25_000)
        assert time.monotonic_ns() >= piece.due_ns
    assert position == 4000
    assert len(origins) == 1
    assert origins.pop() >= began


@pytest.mark.parametrize("is_too_long", [False, True])
def test_a_replay_loses_what_a_radios_buffer_would_not_hold(monkeypatch, is_too_long):
    monkeypatch.setattr(backlog, "BUFFER_BYTES", 8 << 20)
    counting = np.arange(3_000_000 if is_too_long else 1_000_000).astype(np.complex64)
    source = Watched(open_input(counting, replay=10, frequency=2437e6))
    assert source.backlog() == 0
    position = lost = 0
    for piece in source.chunks(Event()):
        if not position:
            time.sleep(0.03)  # Now all of it is overdue.
            assert source.backlog() == min(len(counting) - piece.samples.shape[1], 1 << 20)
        position, lost = position + piece.lost, lost + piece.lost
        assert_array_equal(piece.samples[0], counting[position : position + piece.samples.shape[1]])
        position += piece.samples.shape[1]
    assert (position, bool(lost), source.backlog()) == (len(counting), is_too_long, 0)


def test_a_replays_clock_starts_when_it_is_first_read(monkeypatch):
    monkeypatch.setattr(backlog, "BUFFER_BYTES", 8 << 20)
    chunks = open_input(np.ones(3_000_000, np.complex64), replay=10).chunks(Event())
    time.sleep(0.03)
    asked_ns, first = time.monotonic_ns(), next(chunks)
    assert first.due_ns > asked_ns
    assert not first.lost


@given(st.integers(2, 300), st.integers(1000, 30_000))
def test_a_full_backlog_sheds_so_that_long_stretches_survive(slowness, length):
    queue, stretches, position = backlog.Backlog(unit_bytes=64), [0], 0
    for index in range(3000):
        queue.put(backlog.Piece(index * length, length))
        assert queue.length <= queue.capacity
        if index % slowness == 0:
            (taken,) = queue.take()
            assert taken.content == position + taken.lost
            position = taken.content + length
            stretches += [length] if taken.lost else [stretches.pop() + length]
    assert all(stretch >= 0.12 * queue.capacity for stretch in stretches[:-1])


def test_watching_maps_positions_past_gaps_to_the_file(tmp_path):
    captures = [core(sample_start=s, global_index=g) for s, g in [(0, 0), (100, 150), (300, 357)]]
    source = Watched(open_input(save(tmp_path, captures=captures)), map_gaps=True)
    samples_of(source)
    stored_at = {-2: -2, 99: 99, 120: 100, 150: 100, 349: 299, 353: 300, 400: 343}
    assert {position: source.stored_index(position) for position in stored_at} == stored_at


def test_watching_keeps_the_loudest_chunks_and_little_else():
    samples = np.tile(recording() / 1000, 150)
    samples[:, 1_000_000:1_010_000] = recording()[:, :10_000]
    excerpts = Excerpts(len(samples), lambda: Lookout(20e6, 0.0, 20e6))
    samples_of(Watched(open_input(samples), excerpts.consider))
    assert excerpts.loudest().shape[1] <= 3 * 2**17
    assert np.abs(excerpts.loudest()).max() == np.abs(samples).max()
