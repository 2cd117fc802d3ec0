import functools
import stat
import time
from pathlib import Path

import numpy as np
import pytest
import trio
import zmq

from streamrx.files.scratch import scratch_folder
from streamrx.transport.clocks import RemoteClock
from streamrx.transport.codec import MAX_MESSAGE_BYTES
from streamrx.transport.keys import Credentials, KeyPair, mechanism_at, read_credentials, write_key_pair
from streamrx.transport.links import DelayLine
from streamrx.transport.network import LinkError, Reach, open_network, socket_folder_parent


def under_trio(test):
    @functools.wraps(test)
    def run(**fixtures):
        async def bounded():
            with trio.fail_after(60):
                await test(**fixtures)

        trio.run(bounded)

    return run


async def receive(inbox):
    while (data := inbox.receive_nowait()) is None:
        await inbox.wait()
    return bytes(data)


def parties(*names):
    pairs = {name: KeyPair.new() for name in names}
    return [Credentials(name, pairs[name].secret, {n: p.public for n, p in pairs.items()}) for name in names]


@pytest.mark.parametrize("scheme", ["private", "inproc", "ipc", "tcp"])
@under_trio
async def test_sends_never_block_and_nothing_is_lost_or_reordered(scheme):
    with scratch_folder(socket_folder_parent()) as folder:
        async with open_network(
            Reach() if scheme == "private" else Reach(str(folder), "127.0.0.1")
        ) as network:
            inbox, addresses = network.inbox("a")
            outlet = network.outlet(next((a for a in addresses if a.startswith(scheme)), addresses[0]), "")
            sent = [str(n).encode() * (20_000 if n % 500 < 2 else 1) for n in range(5000)]
            for data in sent:
                outlet.send(data)
            assert [await receive(inbox) for _ in sent] == sent
        assert stat.S_IMODE(Path(folder).stat().st_mode) == 0o700
    assert not Path(folder).exists()


@under_trio
async def test_a_sender_may_reuse_its_buffer_at_once():
    buffer = bytearray(200_000)
    async with open_network(Reach()) as network:
        inbox, (address,) = network.inbox("a")
        for buffer[-1] in range(3):
            network.outlet(address, "").send(memoryview(buffer))
        assert [inbox.receive_nowait()[-1] for _ in range(3)] == [0, 1, 2]


@under_trio
async def test_only_a_listed_key_gets_in():
    server, friend = parties("server", "friend")
    stranger = Credentials("stranger", KeyPair.new().secret, server.allowed)
    async with (
        open_network(Reach(host="127.0.0.1", credentials=server)) as guarded,
        open_network(Reach(credentials=friend)) as listed,
        open_network(Reach(credentials=stranger)) as unlisted,
        open_network(Reach()) as keyless,
    ):
        inbox, (_, address) = guarded.inbox("a")
        outlets = [network.outlet(address, "server") for network in (keyless, unlisted)]
        for outlet in outlets:
            outlet.send(b"intruder")
        while not guarded.refused:
            await trio.sleep(0.01)
        outlets.append(listed.outlet(address, "server"))
        outlets[-1].send(b"friend")
        assert await receive(inbox) == b"friend"
        assert inbox.receive_nowait() is None


@under_trio
async def test_an_oversized_message_is_never_delivered_and_the_inbox_lives_on():
    async with open_network(Reach(host="127.0.0.1")) as network:
        inbox, (_, address) = network.inbox("a")
        greedy, modest = network.outlet(address, ""), network.outlet(address, "")
        greedy.send(bytes(MAX_MESSAGE_BYTES + 1))
        await trio.sleep(0.3)
        modest.send(b"small")
        assert await receive(inbox) == b"small"


@under_trio
async def test_a_taken_port_is_named_and_the_next_in_the_range_is_used():
    async with open_network(Reach(host="127.0.0.1")) as first:
        port = int(first.inbox("a")[1][-1].rpartition(":")[2])
        async with open_network(Reach(host="127.0.0.1", ports=range(port, port + 50))) as second:
            assert port < int(second.inbox("a")[1][-1].rpartition(":")[2]) < port + 50
            with pytest.raises(LinkError, match=f"{port}: Address already in use"):
                second.server("b", port)


@under_trio
async def test_a_delay_line_is_never_early_and_keeps_order():
    arrivals = []
    line = DelayLine(lambda data: arrivals.append((data, time.monotonic_ns())), 3_000_000, 5_000_000)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(line.run)
        began = time.monotonic_ns()
        for number in range(20):
            line.send(bytes([number]))
        while len(arrivals) < 20:
            await trio.sleep(0.005)
        nursery.cancel_scope.cancel()
    assert [data[0] for data, _ in arrivals] == list(range(20))
    assert arrivals[0][1] - began >= 3_000_000


def test_keys_are_private_and_a_damaged_one_is_named(tmp_path):
    write_key_pair(tmp_path, "a")
    assert stat.S_IMODE((tmp_path / "a.key_secret").stat().st_mode) == 0o600
    assert read_credentials(tmp_path, "a", ["a"]).secret not in (tmp_path / "a.key").read_text()
    (tmp_path / "a.key").write_text('curve\n    public-key = "short"\n')
    with pytest.raises(ValueError, match=r"a\.key holds no valid public key"):
        read_credentials(tmp_path, "a", ["a"])


def test_a_drifting_clock_is_followed_within_its_stated_uncertainty():
    rng, clock = np.random.default_rng(0), RemoteClock()

    def theirs(ours):
        return 10**15 + ours + ours // 20_000

    for sent in range(0, 60 * 10**9, 10**8):
        there, back = 50_000 + rng.exponential(1e6, 2).astype(int)
        clock.observe(sent, theirs(sent + there), sent + there + back)
    moments = np.arange(5, 55) * 10**9
    assert np.abs(clock.to_ours(theirs(moments)) - moments).max() <= clock.uncertainty < 500_000


@pytest.mark.parametrize("mechanism", [zmq.NULL, zmq.CURVE])
def test_a_servers_mechanism_is_read_from_its_greeting(mechanism):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as server:
        if mechanism == zmq.CURVE:
            server.curve_secretkey, server.curve_server = zmq.curve_keypair()[1], True
        address = f"tcp://127.0.0.1:{server.bind_to_random_port('tcp://127.0.0.1')}"
        assert trio.run(mechanism_at, address) == mechanism
