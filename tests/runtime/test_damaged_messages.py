"""Damaged messages, sent to our own stages and to our own run's inboxes."""

import re
import tracemalloc
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx.config.receiver import Receiver
from streamrx.plugins.algorithms import design_of
from streamrx.stages.numbering import turbo_actors
from streamrx.stages.phy.ht import ht_format
from streamrx.stages.turbo.ends import Outcome
from streamrx.stages.turbo.in_memory import make_stage, run_batch
from streamrx.stages.turbo.links import EDGES, STREAMS, ChannelState, Edge, MessageError, Opening, Record
from streamrx.stages.turbo.plan import Plan
from streamrx.stages.turbo.stage import Site
from streamrx.stages.turbo.wire import HEAD_BYTES, Head, head_of, packed
from streamrx.transport.codec import MAX_MESSAGE_BYTES, CodecError
from streamrx.wiring.protocol import data_codec
from tests.runtime.runs import HeldRun, mixed_frames, workers_of
from tests.stages.synthetic import batch_of, front_end_posts, observe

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
def conversation_of(design, lengths, number=0):
    """Every message of one batch, after the actor that it is for."""
    rng = np.random.default_rng(0)
    batch = batch_of([observe(rng, ht_format(11), length, 20, 2) for length in lengths])
    posts, _ = front_end_posts(design, batch)
    run_batch(design, batch, lambda actor, work, sent, plan: posts.extend(sent))
    return [(actor, renumbered(message, number)) for actors, message in posts for actor in actors]


def with_head(data, **fields):
    return packed(head_of(data)._replace(**fields), [np.frombuffer(data, np.uint8, offset=HEAD_BYTES)])


def renumbered(message, number):
    if type(message) is bytes:
        return with_head(message, batch=number)
    return message._replace(batch=number, **{"oldest": number} if type(message) is Opening else {})


def kind_of(message):
    return STREAMS[head_of(message).link].message if type(message) is bytes else type(message)


def damaged(data, message):
    """With a wrong field, a wrong length, or some wrong bytes."""
    if type(message) is not bytes:
        return message._replace(**{data.draw(st.sampled_from(message._fields)): data.draw(WRONG_VALUES)})
    harm = data.draw(st.sampled_from([*Head._fields, "length", "bytes"]))
    if harm in Head._fields:
        return with_head(message, **{harm: data.draw(st.integers(-3, 12) | st.integers(-(2**63), 2**63 - 1))})
    place = data.draw(st.integers(0, HEAD_BYTES) | st.integers(0, len(message)))
    if harm == "length":
        return packed(head_of(message), [np.frombuffer(2 * message, np.uint8)[: 2 * place]])
    return (
        message[:place] + data.draw(st.binary(max_size=8)) + message[place + data.draw(st.integers(0, 8)) :]
    )


@pytest.fixture
def conversation():
    return conversation_of(DESIGN, (60,))


def replay(stage, messages):
    codec, works = data_codec(), []
    for message in messages:
        with suppress(CodecError, MessageError):
            if type(message) is not bytes:
                stage.accept(codec.decode(codec.encode(message))[0])
            elif not stage.file(message):
                stage.accept(message)
        works += [step.job.latest_work() for step in iter(stage.step, None)]
        stage.wait()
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
    mixed = list(own)
    for _ in range(data.draw(st.integers(1, 3))):
        victim = data.draw(st.sampled_from(own) | st.sampled_from([message for _, message in conversation]))
        mixed.insert(data.draw(st.integers(0, len(mixed))), damaged(data, victim))
    stage = make_stage(actor, Site(design))
    replay(stage, mixed)
    fresh = [message for receiver, message in conversation_of(design, lengths, 10**6) if receiver == actor]
    assert replay(stage, fresh) == replay(make_stage(actor, Site(design)), fresh) != []


def test_a_streamed_message_is_plain_msgpack(conversation):
    data = next(message for _, message in conversation if kind_of(message) is Edge)
    *head, bulk = msgpack.unpackb(data)
    # From decoder-1, which is the third actor, in the tick of its second symbol, about its first.
    assert head == [0, STREAMS.index(EDGES), 2, 0, 2, 0]
    assert bulk[:4] == bytes(4)
    metrics = np.frombuffer(bulk, "<f4", offset=4)
    assert metrics.shape == (64,)
    assert 0 < np.ptp(metrics) < 1000


def opened(actor, design, lengths, kind):
    """A stage with the batch open, and the batch's first message of that kind."""
    messages = [message for _, message in conversation_of(design, lengths)]
    (stage := make_stage(actor, Site(design))).accept(messages[0])
    return stage, next(message for message in messages if kind_of(message) is kind)


def test_the_first_decoder_refuses_an_edge():
    stage, edge = opened("decoder-1", MODELLED, (60,), Edge)
    with pytest.raises(MessageError, match="no such link"):
        stage.accept(edge)


@pytest.mark.parametrize("counts", [(0,), (4,), (), (2, 2)])
def test_an_opening_with_symbols_that_its_frame_lacks_is_refused(counts):
    stage, opening = opened("decoder-1", DESIGN, (60,), Opening)
    with pytest.raises(MessageError, match="do not fit"):
        stage.accept(opening._replace(symbol_counts=counts))


def test_an_estimate_for_more_lanes_than_the_batch_has_is_refused():
    stage, state = opened("demapper-1", DESIGN, (60, 20), ChannelState)
    with pytest.raises(MessageError, match="not of the batch's sizes"):
        stage.accept(packed(head_of(state), [np.frombuffer(state, np.uint8, offset=HEAD_BYTES)] * 2))


@pytest.mark.parametrize(
    ("change", "words"), [({}, "come before"), ({"tick": 1}, "in that tick"), ({"sender": 3}, "no such link")]
)
def test_a_message_is_taken_only_once_and_only_where_the_table_has_one(change, words):
    stage, state = opened("demapper-1", DESIGN, (60,), ChannelState)
    stage.accept(state)
    with pytest.raises(MessageError, match=words):
        stage.accept(with_head(state, **change))


def test_the_sink_refuses_a_record_of_other_work_than_the_batch_has():
    opening = conversation_of(MODELLED, (60,))[0][1]
    with pytest.raises(MessageError, match="expected int32"):
        Outcome(Plan(MODELLED, opening)).accept(Record(0, "decoder-1", np.zeros((99, 1, 4), np.int32), None))


def test_a_flood_for_batches_that_never_open_takes_bounded_memory(conversation):
    stage, opening = make_stage("demapper-1", Site(DESIGN)), conversation[0][1]
    tracemalloc.start()
    try:
        for number in range(1000):
            with pytest.raises(MessageError, match="never opened") if number >= 63 else nullcontext():
                stage.accept(packed(Head(10**6 + number, *[0] * 5), [np.zeros(1 << 17, np.complex64)]))
        flooded = tracemalloc.get_traced_memory()[0]
        stage.accept(opening._replace(batch=2 * 10**6, oldest=2 * 10**6))
        assert tracemalloc.get_traced_memory()[0] < 1 << 22 < flooded < 70 << 20
    finally:
        tracemalloc.stop()


def test_garbage_on_every_socket_of_a_run_changes_nothing(conversation):
    rng, codec = np.random.default_rng(0), data_codec()
    garbage = [rng.bytes(size) for size in rng.integers(0, 3000, 100)]
    for _, message in conversation:
        data = message if type(message) is bytes else codec.encode(message)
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
