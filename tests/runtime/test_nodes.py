"""Nodes on loopback, which needs no root."""

import os
import shlex
import shutil
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import zmq

import streamrx
from streamrx.transport.keys import write_key_pair
from streamrx.wiring import protocol
from tests.decoding import run_here
from tests.runtime.runs import (
    HeldRun,
    dask_cluster,
    endless_input,
    free_port,
    importing_from,
    is_gone,
    mixed_frames,
    mixed_samples,
    recoveries,
    slices,
    started,
    wait_until,
    workers_of,
)

pytestmark = pytest.mark.slow

THREE_NODES = {"a": '"de*-[1-3]"', "b": '"de*-[4-7]"', "c": '"estimator"'}
ONE_NODE = {"a": '"estimator"'}


def write_topology(folder, nodes, *, keys=True, host="127.0.0.1", port=None):
    lines = [
        "version = 1",
        'keys = "keys"' * keys,
        "[supervisor]",
        f'host = "{host}"',
        f"port = {port or free_port()}",
    ]
    for name, actors in nodes.items():
        lines += [f"[[nodes.{name}.processes]]", f"actors = [{actors}]"]
    path = folder / "hosts.toml"
    path.write_text("\n".join(lines))
    if keys:
        assert run_here("keys", path).returncode == 0
    return path


def node(topology, name, *flags, **options):
    return started("node", "--topology", topology, "--name", name, *flags, **options)


def test_three_nodes_with_curve_give_one_processs_output_even_if_all_are_restarted(tmp_path):
    topology, frames = write_topology(tmp_path, THREE_NODES), []
    with ExitStack() as stack:
        nodes = {name: stack.enter_context(node(topology, name)) for name in THREE_NODES}
        options = {
            "lanes": 2,
            "symbol_clock": "3ms",
            "give_up": 200,
            "restarts": 2,
            "trace": tmp_path / "t.json",
        }
        held = stack.enter_context(HeldRun(topology=topology, **options))
        for frame in held.frames:
            frames.append(frame)
            if frame.index == 2:
                for name, process in nodes.items():
                    (orphan,) = workers_of(process.pid)
                    process.kill()
                    wait_until(lambda orphan=orphan: is_gone(orphan))
                    nodes[name] = stack.enter_context(node(topology, name))
                held.release()
        assert frames == mixed_frames()
        assert all(recoveries(held.told, f"node {name} was restarted") for name in nodes), held.told
        assert [process.wait(60) for process in nodes.values()] == [0, 0, 0]
    assert len({event["pid"] for event in slices(tmp_path / "t.json")}) == 4


def test_a_second_node_of_one_name_is_turned_away_and_sigterm_ends_it_quietly(tmp_path):
    topology = write_topology(tmp_path, ONE_NODE, keys=False)
    with ExitStack() as stack:
        stack.enter_context(node(topology, "a"))
        options = {"lanes": 1, "symbol_clock": "200ms", "restarts": 0, "patience": 60}
        frames = streamrx.decode_iter(
            streamrx.generate(bytes=20, packets=1000).samples, topology=topology, **options
        )
        stack.enter_context(closing(frames))
        next(frames)
        twin = stack.enter_context(node(topology, "a", "--stay"))
        assert any(
            "another node of that name" in line
            for line in iter(lambda: next(frames) and twin.stderr.readline(), "")
        )
        assert "waiting" in twin.stderr.readline()
        twin.terminate()
        assert "Traceback" not in twin.communicate(timeout=60)[1]
        assert twin.returncode == 130
        assert next(frames).status == "ok"


def test_both_sides_hear_of_a_wrong_key(tmp_path):
    topology = write_topology(tmp_path, ONE_NODE)

    def stranger(name, renewed):
        theirs = tmp_path / name
        shutil.copytree(tmp_path / "keys", theirs / "keys")
        for suffix in (".key", ".key_secret") if renewed else ():
            (theirs / "keys" / f"{renewed}{suffix}").unlink()
        if renewed:
            write_key_pair(theirs / "keys", renewed)
        (theirs / "hosts.toml").write_text(
            topology.read_text().replace('keys = "keys"', 'keys = "keys"' * bool(renewed))
        )
        return node(theirs / "hosts.toml", "a")

    with (
        stranger("unlisted", "a") as unlisted,
        stranger("mistaken", "supervisor") as mistaken,
        stranger("keyless", None) as keyless,
    ):
        assert all(any("waiting" in line for line in each.stderr) for each in (unlisted, mistaken, keyless))
        with pytest.raises(streamrx.RunError, match=r"estimator on node a\. An unlisted key was refused"):
            streamrx.decode(mixed_samples(), topology=topology, give_up=5)
        assert (unlisted.wait(60), keyless.wait(60)) == (1, 1)
        assert "rejected the key of node a" in unlisted.stderr.read()
        assert "one of them uses keys, and the other does not" in keyless.stderr.read()
        assert "has a wrong key for it" in mistaken.stderr.readline()
        assert not workers_of(mistaken.pid)


@pytest.mark.parametrize(
    ("actors", "flags", "options", "complaint"),
    [
        ('"decoder-1"', [], {}, "its topology differs"),
        (
            '"estimator"',
            ["--iterations", 5],
            {},
            "it was started with iterations 5, but the supervisor has 7",
        ),
        (
            '"estimator"',
            [],
            {"estimator": "gradient:GradientEstimator"},
            "its operator has not allowed gradient:",
        ),
    ],
)
def test_a_node_that_differs_is_refused_by_name(tmp_path, monkeypatch, actors, flags, options, complaint):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs" / "examples")
    topology, theirs = write_topology(tmp_path, ONE_NODE, keys=False), tmp_path / "theirs.toml"
    theirs.write_text(topology.read_text().replace('"estimator"', actors))
    (tmp_path / "gradient.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w')")
    with node(theirs, "a", *flags, env=importing_from(tmp_path)) as process:
        with pytest.raises(streamrx.RunError, match=f"node a is refused: {complaint}"):
            streamrx.decode(mixed_samples(), topology=topology, **options)
        assert complaint in process.communicate(timeout=60)[1]
        assert process.returncode == 1
    assert not (tmp_path / "imported").exists()


def test_a_node_of_another_protocol_version_is_refused_by_name(tmp_path):
    port, codec = free_port(), protocol.control_codec()
    topology = write_topology(tmp_path, ONE_NODE, keys=False, port=port)
    with zmq.Context() as context, context.socket(zmq.DEALER) as future_node:
        future_node.linger = 0
        future_node.connect(f"tcp://127.0.0.1:{port}")
        future_node.send(codec.encode(protocol.Hello(99, "a", "something new")))
        with pytest.raises(streamrx.RunError, match="node a is refused: it speaks protocol 99"):
            streamrx.decode(mixed_samples(), topology=topology)


def test_a_node_may_start_last_and_leaves_with_its_workers_when_the_supervisor_dies(tmp_path):
    topology = write_topology(tmp_path, ONE_NODE, keys=False)
    flags = "--topology", topology, "--lanes", 1, "--symbol-clock", "30ms"
    with (
        started("decode", *endless_input(tmp_path), *flags) as supervisor,
        node(topology, "a", "--give-up", 3) as process,
    ):
        assert supervisor.stdout.readline()
        (worker,) = workers_of(process.pid)
        supervisor.kill()
        assert "silent" in process.communicate(timeout=60)[1]
        assert is_gone(worker)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system cannot pin")
def test_a_topology_pins_local_processes(tmp_path):
    cpu, topology = max(os.sched_getaffinity(0)), tmp_path / "pinned.toml"
    topology.write_text(f'version = 1\n[[supervisor.processes]]\nactors = ["decoder-*"]\ncpus = [{cpu}]')
    frames = streamrx.decode_iter(mixed_samples(), topology=topology, lanes=1, symbol_clock="2ms")
    first = next(frames)
    assert [worker.cpu_affinity() for worker in workers_of()] == [[cpu]]
    assert [first, *frames] == mixed_frames()
    topology.write_text(topology.read_text().replace(f"[{cpu}]", "[4000]"))
    with pytest.raises(streamrx.InputError, match=r"supervisor\.processes\[1\]\.cpus: this machine offers"):
        streamrx.decode(mixed_samples(), topology=topology)


def test_nodes_run_on_a_dask_cluster(tmp_path):
    with dask_cluster(tmp_path, 2) as (address, _):
        frames = streamrx.decode(mixed_samples(), scheduler=address, trace=tmp_path / "t.json", give_up=200)
    assert frames == mixed_frames()
    assert len({event["pid"] for event in slices(tmp_path / "t.json")}) == 3


def test_a_node_starts_only_the_programs_that_its_operator_has_allowed(tmp_path):
    topology = write_topology(tmp_path, ONE_NODE, keys=False)
    program = shlex.join([sys.executable, str(Path(__file__).parents[1] / "hardware" / "plain_actor.py")])
    samples, logged = streamrx.generate(packets=2).samples, os.environ | {"ACTOR_LOG": str(tmp_path / "log")}
    options = {"topology": topology, "iterations": 2, "external": {"estimator": program}}
    with node(topology, "a", "--allow-command", f"{program} other", env=logged):
        with pytest.raises(streamrx.RunError, match=r"has not allowed the program .* --allow-command"):
            streamrx.decode(samples, **options)
        assert not (tmp_path / "log").exists()
    with node(topology, "a", "--allow-command", program, env=logged):
        assert streamrx.decode(samples, **options) == streamrx.decode(
            samples, estimator="preamble", iterations=2
        )
        assert len((tmp_path / "log").read_text().split()) == 1
