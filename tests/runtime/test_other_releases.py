"""A worker or a node of another release is refused by name, and comes to no harm."""

import shutil
import subprocess
from pathlib import Path

import pytest

import streamrx
from streamrx.host.release import release
from tests.runtime.runs import COMMAND, dask_cluster, importing_from, mixed_samples
from tests.runtime.test_nodes import ONE_NODE, node, write_topology


def copy_of_the_package(folder, addition=""):
    """With its compiled kernels, which a node would otherwise make again."""
    shutil.copytree(
        Path(streamrx.__file__).parent, folder / "streamrx", ignore=shutil.ignore_patterns("*.pyc")
    )
    with (folder / "streamrx" / "stages" / "limits.py").open("a") as file:
        file.write(addition)
    return importing_from(folder)


@pytest.mark.parametrize("addition", ["", "# One more line\n"])
def test_the_identity_follows_the_sources_and_not_their_place(tmp_path, addition):
    env = copy_of_the_package(tmp_path, addition)
    printed = subprocess.run([*COMMAND, "--version"], env=env, capture_output=True, text=True).stdout
    assert "+" in printed
    assert (release() in printed) == (not addition)


@pytest.mark.slow
@pytest.mark.parametrize("is_installed", [True, False])
def test_a_dask_worker_is_refused_and_stays_up(tmp_path, is_installed):
    env = copy_of_the_package(tmp_path, "# Another release\n")
    if not is_installed:
        (tmp_path / "streamrx" / "__init__.py").write_text("raise ModuleNotFoundError")
    words = (
        rf"worker at .* has {'streamrx 0' if is_installed else 'no streamrx'}.* Install one release on all"
    )
    with dask_cluster(tmp_path, 1, env=env) as (address, (worker,)):
        with pytest.raises(streamrx.RunError, match=words):
            streamrx.simulate(scheduler=address, packets=4, bytes=40)
        for options in {}, {"triage": True, "replicas": 2}:
            with pytest.raises(streamrx.RunError, match=words):
                streamrx.decode(mixed_samples(), scheduler=address, give_up=200, **options)
        assert worker.poll() is None


@pytest.mark.slow
def test_a_node_is_refused(tmp_path):
    topology, env = (
        write_topology(tmp_path, ONE_NODE, keys=False),
        copy_of_the_package(tmp_path, "# Another\n"),
    )
    with node(topology, "a", env=env), pytest.raises(streamrx.RunError, match=r"node a is refused: .*\+"):
        streamrx.decode(mixed_samples(), topology=topology)
