import struct
import subprocess
import time
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path
from threading import Event, Thread

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from numpy.testing import assert_array_equal

from streamrx.errors import InputError
from streamrx.sources import backlog
from streamrx.sources.formats.gnuradio import split_header
from streamrx.sources.live import zeromq
from streamrx.sources.opening import open_input
from tests.sources.reading import damaged, read, recording, written
from tests.sources.test_live import take

SYSTEM_PYTHON = "/usr/bin/python3"
needs_gnuradio = pytest.mark.skipif(
    not any(Path("/usr/lib/python3/dist-packages").glob("gnuradio/zeromq")),
    reason="GNU Radio is not installed",
)
# A USRP's rx_time tag: its offset, a symbol, a tuple of uint64 and double, and false.
TAG = bytes(8) + b"\x02\0\x07rx_time" + b"\x0c\0\0\0\x02" + struct.pack(">BQBd", 0x0B, 7, 4, 0.25) + b"\x01"


def piece(first, end):
    return recording()[0, first:end].tobytes()


def tagged(first_item, data, tags=1):
    return struct.pack("<HBQQ", 0x5FF0, 1, first_item, tags) + TAG * tags + data


@contextmanager
def sender(kind, messages):
    """A sink on loopback that sends `messages` to whoever connects."""

    def send():
        if kind == zmq.XPUB:
            socket.recv()  # the subscription
        for message in messages:
            socket.send_multipart(message if isinstance(message, list) else [message])

    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.sndtimeo, socket.rcvtimeo = 0, 60_000, 60_000
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        thread = Thread(target=send)
        thread.start()
        try:
            yield address
        finally:
            thread.join()


@contextmanager
def flowgraph(folder, samples, kind, style):
    script = Path(__file__).with_name("flowgraph.py")
    command = [SYSTEM_PYTHON, "-I", script, written(folder / "sent", samples.tobytes()), kind, style]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield next(line for line in process.stdout if line.startswith("tcp://")).strip()
        finally:
            process.kill()


def time_line(chunks, length):
    """The first `length` samples, with NaN for the lost ones."""
    line = np.empty(0, np.complex64)
    while len(line) < length:
        chunk = next(chunks)
        line = np.concatenate([line, np.full(chunk.lost, np.nan), chunk.samples[0]])
    return line[:length]


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize("kind", [zmq.PUSH, zmq.XPUB], ids=["push", "pub"])
def test_kind_tags_and_sample_type_are_found_out(kind, tags):
    messages = [
        tagged(n, piece(n, n + 500), n % 3) if tags else piece(n, n + 500) for n in range(0, 9000, 500)
    ]
    with (
        sender(kind, messages) as address,
        closing((source := open_input(address)).chunks(Event())) as chunks,
    ):
        assert_array_equal(take(chunks, 9000), recording()[:, :9000])
    assert source.can_wait == (kind == zmq.PUSH)
    assert any("uncounted" in note for note in source.notes) == (kind == zmq.XPUB and not tags)


@pytest.mark.parametrize("width", [1, 4])
def test_gaps_in_the_offsets_are_losses(width):
    spans = [(0, 400), (400, 800), (1200, 1600), (1600, 1700), (1704, 2000)]
    messages = [[b"key", tagged((first + 8000) // width, piece(first, end))] for first, end in spans]
    messages.insert(2, tagged(0, b"")[:25])
    expected = recording()[0, :2000].copy()
    expected[800:1200] = expected[1700:1704] = np.nan
    with sender(zmq.XPUB, messages) as address:
        source = open_input(address, format="cf32", socket="sub")
        with closing(source.chunks(Event())) as chunks:
            assert_array_equal(time_line(chunks, 2000), expected)


@pytest.mark.parametrize("kind", [zmq.PUSH, zmq.XPUB], ids=["push", "pub"])
def test_a_slow_reader_holds_up_push_and_counts_what_pub_loses(monkeypatch, kind):
    monkeypatch.setattr(backlog, "BUFFER_BYTES", 5 << 20)
    arrivals, put = [], backlog.Backlog.put
    monkeypatch.setattr(backlog.Backlog, "put", lambda to, new: put(to, new) or arrivals.append(new.length))
    counting = np.arange(2_000_000).astype(np.complex64)
    messages = [part.tobytes() for part in np.split(counting, 200)]
    with (
        sender(kind, messages) as address,
        closing(open_input(address, format="cf32").chunks(Event())) as chunks,
    ):
        position = lost = 0
        for chunk in chunks:
            time.sleep(0.02)
            while kind == zmq.XPUB and sum(arrivals) < counting.nbytes:
                time.sleep(0.02)
            position, lost = position + chunk.lost, lost + chunk.lost
            assert_array_equal(chunk.samples[0], counting[position : position + chunk.samples.shape[1]])
            if (position := position + chunk.samples.shape[1]) == len(counting):
                break
    assert bool(lost) == (kind == zmq.XPUB)


@pytest.mark.parametrize("can_drain", [True, False], ids=["kernel", "pyzmq alone"])
@pytest.mark.parametrize("seed", range(3))
def test_messages_of_any_size_are_joined_around_gaps_tags_and_damage(monkeypatch, can_drain, seed):
    if not can_drain:
        monkeypatch.setattr(zeromq, "can_drain", lambda: False)
    generator = np.random.default_rng(seed)
    sizes = generator.choice([0, 1, 7, 363, 4096], 300)
    sizes[:2], sizes[generator.integers(2, 299)], sizes[-1] = 50, 600_000, 9
    counting = np.arange(sizes.sum()).astype(np.complex64)
    expected, messages = counting.copy(), []
    for index, (first, end) in enumerate(pairwise([0, *sizes.cumsum()])):
        fate = (
            generator.choice(["dropped", "damaged", "tag", "key", *["plain"] * 8]) if 1 < index < 299 else ""
        )
        message = tagged(first, counting[first:end].tobytes(), tags=int(fate == "tag"))
        if fate in ("dropped", "damaged"):
            expected[first:end] = np.nan
        if fate != "dropped":
            messages.append({"damaged": b"\0" + message[1:], "key": [b"key", message]}.get(fate, message))
    with (
        sender(zmq.XPUB, messages) as address,
        closing(open_input(address, format="cf32", socket="sub").chunks(Event())) as chunks,
    ):
        assert_array_equal(time_line(chunks, len(expected)), expected)


def test_small_messages_that_pour_in_make_large_chunks():
    messages = [piece(first % 9000, first % 9000 + 100) for first in range(0, 90_000, 100)]
    with sender(zmq.XPUB, messages) as address:
        source = open_input(address, format="cf32", socket="sub")
        with closing(source.chunks(Event())) as chunks:
            left = 90_000 - next(chunks).samples.shape[1]
            while source.backlog() < left:
                time.sleep(0.01)
            assert source.backlog() == left
            for _ in range(3):
                left -= next(chunks).samples.shape[1] if left else 0
    assert left == source.backlog() == 0


def test_a_rep_sink_is_asked_for_each_piece_and_again_if_it_forgets():
    def serve():
        socket.recv_multipart()  # as by a flowgraph that was then restarted
        for first in range(0, 9000, 500):
            *envelope, request = socket.recv_multipart()
            assert struct.unpack("<I", request)[0] >= 500
            socket.send_multipart([*envelope, piece(first, first + 500)])

    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        source = open_input(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}")
        (thread := Thread(target=serve)).start()
        with closing(source.chunks(Event())) as chunks:
            assert_array_equal(take(chunks, 9000), recording()[:, :9000])
        thread.join()
    assert source.can_wait


def test_a_silent_sender_can_time_out():
    with sender(zmq.PUSH, []) as address:
        assert read(address, idle_timeout=0.1).size == 0


@pytest.mark.parametrize("address", ["tcp://*:5555", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", "udp://x:1"])
def test_a_malformed_address_is_refused_at_once(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        open_input(address)


@settings(max_examples=300)
@given(damaged(tagged(5, bytes(64), tags=2), within=120))
def test_damaged_tag_headers(message):
    split = split_header(message)
    assert split is None or message.endswith(split[1])


@needs_gnuradio
@pytest.mark.parametrize(
    ("kind", "style"),
    [
        ("push", "plain"),
        ("push", "vectors"),
        ("pub", "plain"),
        ("pub", "tags"),
        ("rep", "plain"),
        ("rep", "tags"),
    ],
)
def test_a_real_flowgraph(tmp_path, kind, style):
    sent = recording()[0, :8000]
    with (
        flowgraph(tmp_path, sent, kind, style) as address,
        closing(open_input(address).chunks(Event())) as chunks,
    ):
        received = time_line(chunks, 4 * len(sent))
    first = np.flatnonzero((sent == received[0]) & (np.roll(sent, -1) == received[1]))[0]
    assert first == 0 or kind == "pub"
    assert_array_equal(received, np.tile(np.roll(sent, -first), 4))


def test_a_sender_that_can_wait_loses_nothing_to_messages_larger_than_the_buffer(monkeypatch):
    monkeypatch.setattr(backlog, "BUFFER_BYTES", 1 << 16)
    counting = np.arange(400_000).astype(np.complex64)
    with sender(zmq.PUSH, [part.tobytes() for part in np.split(counting, 20)]) as address:
        chunks = list(open_input(address, format="cf32", idle_timeout=1).chunks(Event()))
    assert_array_equal(np.hstack([chunk.samples[0] for chunk in chunks]), counting)
