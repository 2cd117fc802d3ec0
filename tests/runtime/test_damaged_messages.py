"""Damaged messages, sent to our own stages and to our own run's inboxes."""

import re
import tracemalloc
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.numbering import turbo_actors
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.turbo.ends import BatchFeed
from streamrx.stages.turbo.in_memory import make_stage, run_batch
from streamrx.stages.turbo.links import ChannelState, Edge, Llrs, MessageError, Opening
from streamrx.transport.codec import MAX_MESSAGE_BYTES, CodecError
from streamrx.wiring.protocol import data_codec
from tests.runtime.runs import HeldRun, mixed_frames, workers_of
from tests.stages.synthetic import batch_of, observe

DESIGN = design_of(Receiver(iterations=3))
MODELLED = design_of(Receiver(iterations=3, hardware=["example:asic"]))
WRONG_VALUES = st.one_of(
    st.integers(-3, 70_000),
    st.sampled_from([None, True, 2**61, (), (1, 2, 3), (2**40,), (b"x",)]),
    st.builds(
        np.zeros,
        st.lists(st.integers(0, 53), min_size=1, max_size=3),
        st.sampled_from(["f4", "c8", "u1", "i4"]),
    ),
)


@cache
def conversation_of(design, lengths):
    """Every message of one batch, after the actor that it is for."""
    rng = np.random.default_rng(0)
    batch = batch_of([observe(rng, ht_format(11), length, 20, 2) for length in lengths])
    feed = BatchFeed(design, batch)
    posts = [post for work in (feed.opening(), *feed.symbols()) for post in work.posts]
    run_batch(design, batch, lambda _, work: posts.extend(work.posts))
    return [(actor, message) for actors, message in posts for actor in actors]


@pytest.fixture
def conversation():
    return conversation_of(DESIGN, (60,))


def replay(stage, messages):
    codec, works = data_codec(), []
    for message in messages:
        with suppress(CodecError, MessageError):
            stage.accept(codec.decode(codec.encode(message))[0])
        works.extend(iter(stage.step, None))
    return works


@pytest.mark.parametrize(
    ("design", "lengths"),
    [(DESIGN, (60,)), (DESIGN, (60, 20)), (MODELLED, (60,))],
    ids=["plain", "ragged", "modelled"],
)
@settings(max_examples=400)
@given(actor=st.sampled_from(turbo_actors(3)), data=st.data())
def test_a_stage_survives_any_wrong_field_and_then_serves_the_next_batch(design, lengths, actor, data):
    conversation = conversation_of(design, lengths)
    own = [message for receiver, message in conversation if receiver == actor]
    damaged = list(own)
    for _ in range(data.draw(st.integers(1, 3))):
        victim = data.draw(st.sampled_from(own) | st.sampled_from([message for _, message in conversation]))
        change = {data.draw(st.sampled_from(victim._fields)): data.draw(WRONG_VALUES)}
        damaged.insert(data.draw(st.integers(0, len(damaged))), victim._replace(**change))
    stage = make_stage(actor, design)
    replay(stage, damaged)
    fresh = [
        own[0]._replace(batch=10**6, oldest=10**6),
        *(message._replace(batch=10**6) for message in own[1:]),
    ]
    expected = replay(make_stage(actor, design), fresh)
    assert [work.tick for work in replay(stage, fresh)] == [work.tick for work in expected] != []


def opened(actor, design, lengths, kind):
    """A stage with the batch open, and the batch's first message of that kind."""
    messages = [message for _, message in conversation_of(design, lengths)]
    (stage := make_stage(actor, design)).accept(messages[0])
    return stage, next(message for message in messages if type(message) is kind)


def test_the_first_decoder_refuses_an_edge():
    stage, edge = opened("decoder-1", MODELLED, (60,), Edge)
    with pytest.raises(MessageError, match="takes no edge"):
        stage.accept(edge)


@pytest.mark.parametrize("counts", [(0,), (4,), (), (2, 2)])
def test_an_opening_with_symbols_that_its_frame_lacks_is_refused(counts):
    stage, opening = opened("decoder-1", DESIGN, (60,), Opening)
    with pytest.raises(MessageError, match="do not fit"):
        stage.accept(opening._replace(symbol_counts=counts))


def test_an_estimate_for_more_lanes_than_the_batch_has_is_refused():
    stage, state = opened("demapper-1", DESIGN, (60, 20), ChannelState)
    wider = (np.concatenate([part, part], axis=-1) for part in state[2:5])
    with pytest.raises(MessageError, match=r"expected complex64 \(2, 2, 104\)"):
        stage.accept(ChannelState(*state[:2], *wider))


@pytest.mark.parametrize(
    "change",
    [{"guard": -64}, *({"symbol_ends": ends} for ends in (None, [-3, -2, -1], [3, 2, 1], [1, 2, 2**62]))],
    ids=str,
)
def test_modelled_hardware_refuses_times_that_no_frame_has(change):
    stage, opening = opened("decoder-1", MODELLED, (60,), Opening)
    change = {name: np.array(value) if isinstance(value, list) else value for name, value in change.items()}
    with pytest.raises(MessageError, match=r"guard interval|one after another"):
        stage.accept(opening._replace(**change))


def test_a_flood_for_batches_that_never_open_takes_bounded_memory(conversation):
    stage, opening = make_stage("demapper-1", DESIGN), conversation[0][1]
    tracemalloc.start()
    try:
        for number in range(1000):
            with pytest.raises(MessageError, match="never opened") if number >= 63 else nullcontext():
                stage.accept(Llrs(10**6 + number, 0, np.zeros(1 << 17, np.complex64), None))
        flooded = tracemalloc.get_traced_memory()[0]
        stage.accept(opening._replace(batch=2 * 10**6, oldest=2 * 10**6))
        assert tracemalloc.get_traced_memory()[0] < 1 << 22 < flooded < 70 << 20
    finally:
        tracemalloc.stop()


def test_garbage_on_every_socket_of_a_run_changes_nothing(conversation):
    rng, codec = np.random.default_rng(0), data_codec()
    garbage = [rng.bytes(size) for size in rng.integers(0, 3000, 100)]
    for _, message in conversation:
        data = codec.encode(message)
        garbage += [data, data[: rng.integers(len(data))], data + b"\0"]
    garbage.append(bytes(MAX_MESSAGE_BYTES + 1))
    with HeldRun(processes=2, lanes=1, symbol_clock="3ms") as run:
        first = next(run.frames)
        (worker,) = workers_of()
        folder = Path(next(link.laddr for link in worker.net_connections("unix") if link.laddr)).parent
        with zmq.Context() as context:
            for path in folder.iterdir():
                with context.socket(zmq.DEALER if path.name == "control" else zmq.PUSH) as sender:
                    sender.linger, sender.sndhwm = 2000, 0
                    sender.connect(f"ipc://{path}")
                    for data in garbage:
                        sender.send(data, copy=False)
        rest = [next(run.frames) for _ in range(3)]
        assert worker.is_running()
        run.release()
        assert [first, *rest, *run.frames] == mixed_frames()
    assert re.search("ill-formed|dropped", "\n".join(run.told), re.IGNORECASE), run.told
