"""Rates, frequencies, channels and times, as users write them."""

from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamrx
from streamrx.config.input import Baseband, Input
from streamrx.stages.phy.channels import channel_number
from tests.decoding import run_here

# From Annex E of IEEE 802.11.
CHANNELS = {
    "ch1": (1, 2412),
    "CH 6": (6, 2437),
    "ch13@2.4G": (13, 2472),
    "ch14": (14, 2484),
    "ch36": (36, 5180),
    "ch42": (42, 5210),
    "channel165@5GHz": (165, 5825),
    "ch178": (178, 5890),
    "ch1@6G": (1, 5955),
    "ch2@6G": (2, 5935),
    "ch37@6": (37, 6135),
    "ch233@6ghz": (233, 7115),
}


@pytest.mark.parametrize("name", CHANNELS)
def test_a_channel_has_its_frequency_and_the_frequency_its_channel(name):
    number, mhz = CHANNELS[name]
    assert Input(frequency=name).frequency == mhz * 1e6
    assert channel_number(mhz * 1e6) == channel_number(mhz * 1e6 - 1234.5) == number


@pytest.mark.parametrize("hertz", [0, -2412e6, 915e6, 2439e6, 2477e6, 7120e6, float("nan"), float("inf")])
def test_other_frequencies_have_no_channel(hertz):
    assert channel_number(hertz) is None


@given(st.integers(5_000, 999_999), st.sampled_from(["", "Hz", "S/s"]))
def test_a_prefix_loses_no_digit(kilohertz, unit):
    for text in f"{kilohertz}k", f"{kilohertz / 1e3:.3f} M", f"{kilohertz / 1e6:.6f}G":
        options = Input(rate=text + unit, frequency=text + unit)
        assert options.rate == options.frequency == -Baseband(offset=f"-{text}").offset == 1000 * kilohertz


@pytest.mark.parametrize(
    "time",
    [90, 90.0, "90", "90s", "9e1", "1.5 min", "90000ms", "0.025h", "1:30", "0:01:30.0", timedelta(0, 90)],
)
def test_a_time_has_many_spellings(time):
    options = Input(start=time, duration=time)
    assert options.start == options.duration == 90


@pytest.mark.parametrize(
    ("flag", "text", "words"),
    [
        ("frequency", "ch15", "give --frequency ch15@6G"),
        ("frequency", "ch0", "is no Wi-Fi channel"),
        ("frequency", "ch36@2.4G", "is no Wi-Fi channel"),
        ("frequency", "36", "A channel is written as ch6"),
        ("frequency", "ch1,ch6", "For several, run it once for each"),
        ("rate", "ch6", "--rate takes one number in Hz"),
        ("offset", "5m", "--offset takes one number in Hz"),
        *[("start", text, "--start takes a time") for text in ("-1", "nan", "1e999", "5m", "1:75", "")],
        ("duration", "0s", "--duration must be more than 0"),
    ],
)
def test_what_cannot_be_read_is_refused_alike_as_a_flag_and_a_keyword(flag, text, words):
    result = run_here("decode", "absent", f"--{flag}={text}")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert words in result.stderr
    with pytest.raises(streamrx.InputError, match=words):
        streamrx.decode("absent", **{flag: text})


@given(st.text("ch@6G.5e-+0123456789 :msk", max_size=12) | st.floats() | st.integers() | st.binary())
def test_anything_is_a_number_or_an_input_error(value):
    for name in "rate", "frequency", "start", "duration":
        try:
            assert type(getattr(Input(**{name: value}), name)) is float
        except streamrx.InputError as error:
            assert f"--{name}" in str(error)  # noqa: PT017


def test_frames_get_the_channels_frequency():
    samples = streamrx.generate(packets=1, bytes=50, snr=30).samples
    (frame,) = streamrx.decode(samples, rate="20M", offset="0k", frequency="ch36", processes=1, iterations=1)
    assert frame.frequency_hz == 5180e6
