"""Nodes on hosts of their own: network namespaces on a bridge, each with its own clock."""

import json
import os
import shutil
import subprocess
from contextlib import ExitStack

import pytest

from tests.runtime.runs import (
    RAW_FLAGS,
    mixed_file,
    mixed_lines,
    mixed_parts,
    normalised,
    raw_bytes,
    recoveries,
    started,
)
from tests.runtime.test_nodes import THREE_NODES, node, write_topology

HOSTS = ("supervisor", *THREE_NODES)
CLOCK_AHEAD_SECONDS = {"a": 0, "b": 1000, "c": 7}


def namespace(host):
    return f"streamrx-{os.getpid()}-{host}"


def ip(host, command):
    subprocess.run(["ip", "-n", namespace(host), *command.split()], check=True)


def on(host):
    clock = ["unshare", "--time", "--monotonic", str(CLOCK_AHEAD_SECONDS.get(host, 0))]
    return ["ip", "netns", "exec", namespace(host), *clock]


@pytest.fixture
def hosts():
    with ExitStack() as stack:
        for host in ("switch", *HOSTS):
            if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", namespace(host)]).returncode:
                pytest.skip("making network namespaces needs root and iproute2")
            stack.callback(subprocess.run, ["ip", "netns", "delete", namespace(host)])
        if subprocess.run([*on("b"), "true"]).returncode:
            pytest.skip("this system has no time namespaces")
        ip("switch", "link add name bridge up type bridge")
        for number, host in enumerate(HOSTS, 1):
            ip(
                "switch",
                f"link add name to-{host} up master bridge type veth peer name wire netns {namespace(host)}",
            )
            ip(host, f"address add 192.0.2.{number}/24 dev wire")
            ip(host, "link set wire up")
            ip(host, "link set lo up")
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("hosts")
def test_three_hosts_give_one_processs_output_with_delay_and_through_a_partition(tmp_path):
    topology, trace = write_topology(tmp_path, THREE_NODES, host="192.0.2.1"), tmp_path / "t.json"

    whole = mixed_file(tmp_path)

    def decode(*arguments, **options):
        common = "--json", "--topology", topology, "--give-up", 200
        return started("decode", *arguments, *common, prefix=on("supervisor"), **options)

    with ExitStack() as stack:
        for name in THREE_NODES:
            stack.enter_context(node(topology, name, "--stay", prefix=on(name)))

        delays = "--delay", "*:estimator=2ms+2ms", "--delay", "decoder-3:*=3ms"
        with decode(whole, "--trace", trace, *delays) as delayed:
            assert normalised(delayed.communicate(timeout=240)[0]) == mixed_lines()
        for name, clock in json.loads(trace.read_text())["otherData"]["clocks_ns"].items():
            assert abs(clock["offset"] - CLOCK_AHEAD_SECONDS[name] * 10**9) <= clock["uncertainty"] < 10**9

        # The last frames are held back, so that the run cannot end before the partition.
        head, tail = map(raw_bytes, mixed_parts())
        flags = "--lanes", 1, "--symbol-clock", "5ms", "--patience", 1, "--restarts", 50
        with decode("-", *RAW_FLAGS, *flags, stdin=subprocess.PIPE) as parted:
            parted.stdin.buffer.write(head)
            parted.stdin.flush()
            output = parted.stdout.readline()
            ip("switch", "link set to-b nomaster")
            assert any(recoveries([line], "on node b", "fell silent") for line in parted.stderr)
            ip("switch", "link set to-b master bridge")
            parted.stdin.buffer.write(tail)
            parted.stdin.close()
            assert normalised(output + parted.stdout.read()) == mixed_lines()
            assert parted.wait(60) == 0
