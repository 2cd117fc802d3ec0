import re
import socket
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrx import InputError
from streamrx.runtime.workers.topology import read_topology
from streamrx.stages.numbering import all_actors

# Users keep these files: every later release must go on reading this one.
VERSION_1 = """\
version = 1
keys = "keys"

[supervisor]
host = "192.0.2.1"
port = 5611
cpus = [0]

[[supervisor.processes]]
actors = ["decoder-7"]

[nodes.left]
host = "192.0.2.2"
ports = [5700, 5720]

[[nodes.left.processes]]
actors = ["demapper-[1-3]", "decoder-1"]
cpus = [2, 3]

[[nodes.left.processes]]
actors = ["estimator"]
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("topology") / "hosts.toml"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding, "replace"))
        return read_topology(path)

    return read


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_version_1_topology_places_actors_as_it_says(read, encoding, line_end):
    topology = read(VERSION_1.replace("\n", line_end), encoding)
    own, *workers = topology.place(7)
    assert [(worker.node, worker.actors, worker.cpus) for worker in workers] == [
        ("supervisor", ("decoder-7",), ()),
        ("left", ("demapper-1", "decoder-1", "demapper-2", "demapper-3"), (2, 3)),
        ("left", ("estimator",), ()),
    ]
    assert {"front-end", "decoder-2", "demapper-7", "sink"} < set(own.actors)
    assert (own.cpus, topology.port, topology.keys.name) == ((0,), 5611, "keys")
    assert (topology.nodes["left"].host, topology.nodes["left"].ports) == ("192.0.2.2", range(5700, 5721))
    assert (
        topology.digest
        == read(VERSION_1 + "# a remark").digest
        != read(VERSION_1.replace("1-3", "1-2")).digest
    )


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ("version = 1", "version = 2", "version: this release reads"),
        ("version = 1", "", "version: this release reads"),
        ('keys = "keys"', "", "supervisor.host: 192.0.2.1 is not a loopback address"),
        ('keys = "keys"', 'keys = "k"\ninsecure = true', "insecure: give either"),
        ("port = 5611", 'port = "5611"', "supervisor.port: must be a whole number"),
        ("port = 5611", "port = 70000", "supervisor.port: must be from 1"),
        ("cpus = [2, 3]", "cpu = [2, 3]", "nodes.left.processes[1].cpu: unknown key; did you mean cpus?"),
        ("cpus = [2, 3]", "cpus = [-2]", "nodes.left.processes[1].cpus: CPUs are numbered from 0"),
        ("[5700, 5720]", "[5700]", "nodes.left.ports: must be the first and the last"),
        ('"192.0.2.2"', '"tcp://x:1"', "nodes.left.host: must be the name"),
        ('["estimator"]', '"estimator"', "nodes.left.processes[2].actors: must be a list"),
        ('["estimator"]', "[]", "nodes.left.processes[2].actors: is missing or empty"),
        ('"estimator"', '"decoder-8"', "nodes.left.processes[2].actors: 'decoder-8' matches no actor"),
        (
            '"estimator"',
            '"decoder-*"',
            "nodes.left.processes[2].actors: decoder-1 is already in nodes.left.processes[1]",
        ),
        ('"estimator"', '"sink"', "nodes.left.processes[2].actors: the sink always runs"),
        ("[nodes.left]", '[nodes."../up"]', "nodes.../up: a node's name"),
        ("[nodes.left]", "[nodes.right]", "nodes.right.processes: is missing"),
        ("port = 5611", "port 5611", "line 6"),
    ],
)
def test_a_mistake_names_its_key(read, right, wrong, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        read(VERSION_1.replace(right, wrong)).place(7)


def test_opting_out_of_keys_is_explicit_and_missing_keys_are_named(read):
    assert read(VERSION_1.replace('keys = "keys"', "insecure = true")).credentials("left") is None
    with pytest.raises(InputError, match=r"keys: .*supervisor\.key.*streamrx keys"):
        read(VERSION_1).credentials("left")


def test_a_name_that_means_loopback_only_here_is_refused(read, monkeypatch):
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.1.1")
    with pytest.raises(InputError, match=r"supervisor\.host: on this machine lab means 127\.0\.1\.1"):
        read(VERSION_1.replace("192.0.2.1", "lab")).listening_address("supervisor")


@settings(max_examples=300)
@given(
    place=st.integers(0, len(VERSION_1)),
    removed=st.integers(0, 30),
    added=st.text('[]"=.,*-~ \n01a', max_size=4),
)
def test_a_damaged_topology_is_refused_or_places_every_actor_once(read, place, removed, added):
    with suppress(InputError):
        processes = read(VERSION_1[:place] + added + VERSION_1[place + removed :]).place(7)
        assert sorted(actor for process in processes for actor in process.actors) == sorted(all_actors(7))
