"""A recording to store in every form, and ways to read a source back."""

import tracemalloc
from contextlib import contextmanager
from functools import cache
from threading import Event

import numpy as np
from hypothesis import strategies as st

from streamrx.diagnosis.search import reading_with_frames
from streamrx.errors import InputError
from streamrx.sources.base import CHUNK_SAMPLES
from streamrx.sources.opening import open_input
from tests.air import own_capture


@cache
def recording(antennas=1):
    """Whole-numbered complex64 (antennas, samples), as a radio would give."""
    samples = own_capture("dot11n_58.5mbps").samples[0]
    return np.stack([samples * 1j**antenna if antenna < 4 else samples.conj() for antenna in range(antennas)])


def interleaved(samples):
    """(antennas, samples) -> (samples, I and Q of each antenna)."""
    return np.ascontiguousarray(samples.T).view(samples.real.dtype)


def stored(samples, code):
    """The bytes of `samples` as numpy type `code`, and the samples that those bytes stand for."""
    kind = np.dtype(code)
    if kind.itemsize == 1:
        samples = (samples * (100 / np.abs(samples).max())).round()
    middle = 2 ** (8 * kind.itemsize - 1) if kind.kind == "u" else 0
    return (interleaved(samples).astype(np.float64) + middle).astype(kind).tobytes(), samples


def samples_of(source):
    chunks = list(source.chunks(Event()))
    for chunk in chunks:
        assert chunk.samples.dtype == np.complex64
        assert chunk.samples.flags.c_contiguous
        assert chunk.samples.shape[0] == source.antennas
        assert chunk.samples.shape[1] <= CHUNK_SAMPLES
    samples = np.concatenate([np.empty((source.antennas, 0), np.complex64), *(c.samples for c in chunks)], 1)
    assert source.total_samples in (None, samples.shape[1])
    return samples


def read(inputs, **options):
    return samples_of(open_input(inputs, **options))


def written(path, data):
    path.write_bytes(data)
    return path


@contextmanager
def memory_cap(most_bytes):
    """For all that Python and numpy ask for meanwhile, whether or not they come to use it."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()


@cache
def _load_the_front_end():
    """Junk is searched for frames. Under `memory_cap`, loading or compiling the kernels is far slower."""
    reading_with_frames([np.ones((1, 999), np.complex64), recording()], 20e6)


def reads_or_refuses(inputs, **options):
    """The samples, or None after a short refusal."""
    _load_the_front_end()
    with memory_cap(100 << 20):
        try:
            return read(inputs, **options)
        except InputError as error:
            message = str(error)
    assert "\n" not in message
    assert len(message) < 600
    return None


@st.composite
def damaged(draw, data, within=None):
    """`data` with a few bytes of its first `within` changed, inserted or removed, and perhaps cut off."""
    data = bytearray(data)
    extremes = st.sampled_from([b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"-", b"9" * 30, b'"'])
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, within or len(data)))
        patch = draw(st.binary(max_size=4) | extremes)
        data[at : at + draw(st.just(len(patch)) | st.integers(0, 8))] = patch
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])
