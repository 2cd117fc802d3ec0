"""The schedule's ticks, against a machine that is stepped one tick at a time."""

from collections import defaultdict
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.codes.base import BlockDecoder
from streamrx.stages.codes.bcc.code import ConvolutionalCode
from streamrx.stages.estimators.base import Estimator
from streamrx.stages.phy.ht import HT, ht_format
from streamrx.stages.turbo.in_memory import run_batch
from streamrx.stages.turbo.links import destinations
from streamrx.stages.turbo.schedule import Schedule
from tests.stages.synthetic import batch_of, observe


def stepped(stages, symbols, look_ahead):
    """Every stage is a shift register, one long, and a decoder's longer by its look-ahead."""
    registers = [[None] * (1 + look_ahead * (stage % 2)) for stage in range(stages)]
    ticks = {}
    for tick in range(symbols + stages * (1 + look_ahead)):
        moving = tick if tick < symbols else None
        for stage, register in enumerate(registers):
            register.insert(0, moving)
            moving = register.pop()
            if register[-1] is not None:
                ticks[stage, register[-1]] = tick
    return ticks


@given(st.integers(1, 5), st.integers(1, 12), st.integers(0, 5))
def test_a_stages_offset_is_the_sum_of_the_look_aheads_up_to_it(iterations, symbols, look_ahead):
    stages = range(2 * iterations)
    schedule = Schedule(iterations, symbols, look_ahead, stages[2:], lag=1)
    ticks = stepped(len(stages), symbols, look_ahead)
    assert {place: schedule.tick(*place) for place in np.ndindex(len(stages), symbols)} == ticks
    holding = defaultdict(list)
    for (stage, _), tick in sorted(ticks.items()):
        holding[tick] += [stage] * (stage >= 2)
    assert all(schedule.reporting(tick) == holding[tick] for tick in range(schedule.end + 1))


@settings(max_examples=40)
@given(
    st.integers(1, 4), st.integers(1, 60), st.integers(0, 4), st.integers(1, 9), st.sets(st.integers(0, 7))
)
def test_no_choice_of_feeding_stages_lag_and_look_ahead_stalls(iterations, length, look_ahead, lag, stages):
    feeding = [stage for stage in stages if stage < 2 * iterations]
    heard = []

    class Listening(Estimator):
        feeding_stages = classmethod(lambda cls, iterations: feeding)

        def update(self, feedback):
            heard.extend((row.stage, row.symbol) for row in feedback)

        def estimate(self, symbol):
            return self.preamble

    class Unseeing(BlockDecoder):
        def decode(self, symbols, llr, edge):
            return self.inner.decode(symbols, llr[:, : self.code.width], edge)

    class Patient(ConvolutionalCode):
        def decoder(self, chosen, lengths):
            decoder = Unseeing(self, lengths)
            decoder.inner = super().decoder(chosen, lengths)
            return decoder

    code = Patient(ht_format(1).code.rate, ht_format(1).code.sources.shape)
    code.look_ahead = look_ahead
    format = replace(ht_format(1), key=(*ht_format(1).key, look_ahead), code=code)
    psdu, ppdu, _ = frame = observe(np.random.default_rng(0), format, length, 30, 2)
    design = replace(design_of(Receiver(iterations=iterations, lag=lag)), estimator=Listening)

    def check_links(actor, work, posts, plan):
        assert all(set(names) <= set(destinations(actor, iterations)) for names, _ in posts)

    with patch.object(HT, "format", return_value=format):
        assert run_batch(design, batch_of([frame]), check_links).psdus == (psdu,)
    assert sorted(heard) == [(stage, symbol) for stage in sorted(feeding) for symbol in range(ppdu.symbols)]
