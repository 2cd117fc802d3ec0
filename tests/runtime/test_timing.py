import json

import numpy as np
import pytest

import streamrx
from tests.runtime.runs import mixed_frames, mixed_samples, slices

SLOW_FEEDBACK = ["estimator:demapper-*=2ms+3ms"]


def test_a_replay_gives_a_free_runs_output_exactly(tmp_path):
    trace = tmp_path / "free.json"
    options = {"iterations": 2, "details": True}
    free = streamrx.decode(
        mixed_samples(), timing="free", processes=2, lanes=4, delays=SLOW_FEEDBACK, trace=trace, **options
    )
    ages = {e["args"]["tick"] - e["args"]["estimate"] for e in slices(trace) if "estimate" in e["args"]}
    assert len(ages) > 3
    replayed = streamrx.decode(mixed_samples(), processes=1, replay_trace=trace, **options)
    assert replayed == free
    for again, first in zip(replayed, free, strict=True):
        if first.details:
            np.testing.assert_array_equal(again.details.decoder_llr, first.details.decoder_llr)
            np.testing.assert_array_equal(again.details.channel, first.details.channel)
    lockstep = mixed_frames(estimator="punctured", **options)
    assert not np.array_equal(free[0].details.channel, lockstep[0].details.channel)


def test_delays_do_not_change_a_lockstep_run():
    delays = ["decoder-*:*=0.1ms+0.5ms", "demapper-3=50us+100us", "front-end:estimator=5ms"]
    assert streamrx.decode(mixed_samples(), processes=1, delays=delays) == mixed_frames()


def test_the_symbol_clock_never_lets_a_symbol_in_early(tmp_path):
    samples = streamrx.generate(packets=1, bytes=300).samples
    streamrx.decode(samples, processes=1, symbol_clock="3ms", trace=tmp_path / "t.json")
    events = [e for e in slices(tmp_path / "t.json") if e["name"] == "front-end" and e["args"]["frames"]]
    opening, *symbols = (event["ts"] for event in events)
    assert len(symbols) == 12
    assert all(time - opening >= 3000 * n for n, time in enumerate(symbols))


def test_a_trace_of_something_else_is_refused(tmp_path):
    trace, short = tmp_path / "t.json", streamrx.generate(packets=1, bytes=100).samples
    streamrx.decode(short, processes=1, trace=trace)
    with pytest.raises(streamrx.InputError, match="iterations 7, not 3"):
        streamrx.decode(short, processes=1, iterations=3, replay_trace=trace)
    for other in (mixed_samples(), streamrx.generate(packets=1, bytes=100, snr=15).samples):
        with pytest.raises(streamrx.RunError, match="no whole record of frame 0"):
            streamrx.decode(other, processes=1, replay_trace=trace)
    with pytest.raises(streamrx.InputError, match="overwrite"):
        streamrx.decode(short, processes=1, replay_trace=trace, trace=trace)
    whole = json.loads(trace.read_text())
    for text in [
        "",
        "[]",
        trace.read_text()[:-40],
        json.dumps(whole | {"traceEvents": [{"ph": "X", "args": 1}]}),
    ]:
        trace.write_text(text)
        with pytest.raises(streamrx.InputError, match="not a whole trace"):
            streamrx.decode(short, processes=1, replay_trace=trace)


@pytest.mark.parametrize(
    "delay", ["decoder-9=1ms", "decoder-1", "decoder-1=3", "decoder-1=99s", "sink:estimator=1ms"]
)
def test_a_delay_that_makes_no_sense_is_refused(delay):
    with pytest.raises(streamrx.InputError, match=r"delay|time"):
        streamrx.decode(mixed_samples(), delays=[delay])
