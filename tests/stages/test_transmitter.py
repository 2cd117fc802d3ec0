"""Our transmitter makes most tests' input, so it is held to another project's.

The outside payloads follow no rule that we could repeat, and may not be copied. So the digests in
tests/waveforms.json are of our own seeded payloads, in the same formats and lengths. They were taken from a
transmitter that passed the comparison below, and may be taken again only from one that does.
"""

import numpy as np
import pytest

from tests.air import PINNED, outside_waveform, own_waveform, seeded_bytes, windowed
from tests.shared_data import listed, shared_file

TOLERANCE = 2e-4


def digest(samples):
    """The sum of all samples, each turned by a fixed pseudo-random angle.

    A hash of rounded samples changes whenever a last bit carries one across a rounding boundary. This has
    no boundaries: it moves by about the norm of the change, which is under 2e-5 for last bits.
    """
    turns = np.frombuffer(seeded_bytes("digest", 2 * samples.size), "<u2") / 2**16
    return complex(np.sum(samples.ravel() * np.exp(2j * np.pi * turns)))


def is_as_pinned(name, samples):
    pinned = PINNED[name]
    distance = abs(digest(samples) - complex(*pinned["digest"]))
    return list(samples.shape) == pinned["shape"] and distance < TOLERANCE


@pytest.mark.parametrize("name", PINNED)
def test_the_output_is_as_pinned(name):
    samples = own_waveform(name).as_we_send_it()
    assert is_as_pinned(name, samples), (samples.shape, digest(samples))


def test_every_mode_is_pinned():
    ppdus = [own_waveform(name).ppdu for name in PINNED]
    formats = [each.users[0].format for each in ppdus]
    assert {each.index for each in formats if each.ht} == set(range(32))
    assert {each.index for each in formats if not each.ht} == {6, 9, 12, 18, 24, 36, 48, 54}
    assert len({(each.guard, each.aggregation) for each in ppdus}) == 4


@pytest.mark.parametrize("name", ["ht_mcs00", "legacy_06mbps", "ht_mcs27_1000B"])
def test_the_pin_forgives_last_bits_but_not_one_wrong_sample(name):
    samples = own_waveform(name).as_we_send_it()
    rng, parts = np.random.default_rng(0), np.ascontiguousarray(samples).view(np.float32)
    away = rng.choice(np.float32([-9, 9]), parts.shape)
    assert is_as_pinned(name, np.nextafter(parts, away).view(np.complex64))
    assert is_as_pinned(name, np.where(np.abs(parts) < 1e-9, np.float32(-0.0), parts).view(np.complex64))
    assert not is_as_pinned(name, np.roll(samples, 1, axis=1))
    samples[-1, rng.integers(samples.shape[1])] += 1e-3
    assert not is_as_pinned(name, samples)


@pytest.mark.parametrize("file", listed("waveforms"))
def test_the_pinned_transmitter_matches_another_projects_sample_by_sample(file):
    outside, name = outside_waveform(file), file.removesuffix(".npy")
    ours, theirs = outside.as_we_send_it(), np.load(shared_file(f"waveforms/plain/{file}"))
    assert ours.shape == theirs.shape
    theirs = theirs * (np.linalg.norm(ours) / np.linalg.norm(theirs))
    assert np.abs(ours - theirs).max() < 1e-5
    own = own_waveform(name)
    assert (own.ppdu, list(map(len, own.mpdus))) == (outside.ppdu, list(map(len, outside.mpdus)))
    assert is_as_pinned(name, own.as_we_send_it())


@pytest.mark.parametrize("file", listed("waveforms"))
def test_our_window_is_the_other_projects(file):
    outside = outside_waveform(file)
    ours = windowed(outside.as_we_send_it(), outside.ppdu)
    scale = np.linalg.norm(outside.samples) / np.linalg.norm(ours)
    assert np.abs(scale * ours - outside.samples).max() < 1e-5
