"""No command destroys a file that is not its own earlier output, and none leaves half a file."""

import json
import os
import pty
import resource
import shutil
import signal
import socket
import struct
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

import streamrx
from streamrx.cli.app import build_app
from streamrx.errors import InputError, RunError
from streamrx.files.destinations import PLOT
from streamrx.files.pipes import has_lost_reader
from streamrx.files.scratch import scratch_folder
from streamrx.files.writing import drafting
from streamrx.outputs.pcap import FILE_HEADER
from tests.decoding import QUICK
from tests.files.test_documents import STORED
from tests.outputs.test_pcap import records
from tests.runtime.runs import COMMAND, raw_bytes, run, started, wait_until
from tests.sources.reading import written
from tests.sources.test_sigmf import core, save

PRECIOUS = bytes(range(256)) * 9
DECODE = ["decode", "in.sigmf-meta", *QUICK]
SIMULATE = [
    "simulate",
    "--packets",
    "1",
    "--bytes",
    "20",
    "--snr",
    "-5",
    "--workers",
    "1",
    "--iterations",
    "1",
]


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    streamrx.generate_file("in.sigmf-meta", packets=2, bytes=40, mcs=3)
    return lambda *arguments: build_app()(list(map(str, arguments)), standalone_mode=False)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("arguments", "victim"),
    [
        ([*DECODE, "--pcap", "a.dat"], "a.dat"),
        ([*DECODE, "--trace", "a.json"], "a.json"),
        ([*DECODE, "--trace", "a.json", "--hardware", "example:paper"], "a.json"),
        ([*DECODE, "--annotate", "a.sigmf-meta"], "a.sigmf-meta"),
        ([*DECODE, "--details", ".", "--frames", "1"], "frame-000001.npz"),
        (["generate", "a.sigmf-meta", "--packets", "1"], "a.sigmf-meta"),
        (["generate", "a.sigmf-meta", "--packets", "1"], "a.sigmf-data"),
        ([*SIMULATE, "--plot", "a.svg"], "a.svg"),
        ([*SIMULATE, "--plot", "a.pdf"], "a.pdf"),
        (["profile", "in.sigmf-meta", *QUICK, "--html", "a.html"], "a.html"),
        pytest.param(
            ["reproduce", "--only", "correlation", "--workers", "1", "--out", "."],
            "report.md",
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_only_force_replaces_a_strangers_file_but_our_own_needs_none(command, tmp_path, arguments, victim):
    written(tmp_path / victim, PRECIOUS)
    before = files_in(tmp_path)
    with pytest.raises(InputError, match=rf"would replace {victim}, which .* --force"):
        command(*arguments)
    assert files_in(tmp_path) == before
    command(*arguments, "--force")
    assert (tmp_path / victim).read_bytes() != PRECIOUS
    command(*arguments)
    assert not list(tmp_path.glob(".*"))


def test_an_empty_file_is_replaced_and_an_input_never(command, tmp_path):
    command(*DECODE, "--pcap", written(tmp_path / "empty", b""))
    assert len(list(records((tmp_path / "empty").read_bytes()[24:]))) == 2
    with pytest.raises(InputError, match="would overwrite the input"):
        command(*DECODE, "--pcap", "in.sigmf-data", "--force")


@pytest.mark.parametrize(
    "arguments",
    [
        [*DECODE, "--csv"],
        [*DECODE, "--pcap"],
        [*DECODE, "--trace"],
        [*SIMULATE, "--csv"],
        [*SIMULATE, "--out"],
        ["design", "--csv"],
        ["profile", "in.sigmf-meta", "--html"],
    ],
    ids=lambda arguments: arguments[0] + arguments[-1],
)
@pytest.mark.parametrize("victim", ["chip.toml", "my_estimator.py"])
def test_every_file_that_is_read_is_an_input(command, tmp_path, monkeypatch, caplog, arguments, victim):
    shutil.copy(Path(__file__).parents[1] / "hardware" / "version-1.toml", "chip.toml")
    shutil.copy(Path(__file__).parents[1] / "simulation" / "plugins.py", "my_estimator.py")
    monkeypatch.syspath_prepend(tmp_path)
    sys.modules.pop("my_estimator", None)
    before = (tmp_path / victim).read_bytes()
    with pytest.raises(InputError, match="would overwrite the input"):
        command(
            *arguments, victim, "--force", "--hardware", "chip.toml", "--estimator", "my_estimator:Unchanged"
        )
    assert (tmp_path / victim).read_bytes() == before
    assert "replaced" not in caplog.text


@pytest.mark.parametrize(
    "arguments",
    [[*DECODE, flag] for flag in ("--trace", "--csi", "--annotate", "--details")]
    + [[*SIMULATE, flag] for flag in ("--out", "--plot", "--save-failed")]
    + [["profile", "in.sigmf-meta", "--html"], ["generate"]],
    ids=lambda arguments: arguments[-1],
)
def test_no_file_is_ever_named_with_a_dash(command, tmp_path, arguments):
    with pytest.raises(InputError):
        command(*arguments, "-")
    assert not list(tmp_path.glob("-*"))


def test_a_sniffers_pcap_with_our_very_header_is_not_ours(command, tmp_path):
    radiotap = struct.pack("<xxHIQBBHHb", 23, 0x2F, 0, 0x10, 12, 2437, 0xC0, -60)
    path = written(tmp_path / "a.pcap", FILE_HEADER + struct.pack("<4I", 0, 0, 23, 23) + radiotap)
    with pytest.raises(InputError, match="not a pcap file that streamrx wrote"):
        command(*DECODE, "--pcap", path)


def test_python_has_the_same_guards(tmp_path):
    meta, samples = save(tmp_path), streamrx.generate(packets=1).samples
    for write in (
        partial(streamrx.generate_file, meta, packets=1),
        partial(streamrx.decode, samples, trace=meta, processes=1, iterations=2),
    ):
        with pytest.raises(InputError, match="would replace"):
            write()
        write(force=True)
    with pytest.raises(InputError, match="not a streamrx results file"):
        streamrx.simulate(out=meta, packets=1, workers=1)
    streamrx.simulate(out=meta, packets=1, workers=1, force=True)
    assert json.loads(meta.read_text())["format"] == "streamrx-results"


def edited(path, change):
    change(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document))
    return document


def labels(path):
    return [each.get("core:label", "").split(" ")[0] for each in json.loads(path.read_text())["annotations"]]


@pytest.mark.parametrize("named", ["a.sigmf-meta", "a.sigmf-data"])
def test_frames_are_merged_into_a_recordings_own_metadata_and_all_else_stays(command, tmp_path, named):
    data = (tmp_path / "in.sigmf-data").read_bytes()
    meta = save(
        tmp_path, data, datatype="cf32_le", author="Zoë", captures=[core(sample_start=0, frequency=5e9)]
    )
    notes = [core(sample_start=1200, label="mine"), {"core:label": "placeless", "x:y": [1]}]
    theirs = edited(meta, lambda document: document.update({"annotations": notes, "x:extra": 7}))
    meta.chmod(0o640)
    for _ in range(2):
        command("decode", named, *QUICK, "--annotate", meta)
    assert labels(meta) == ["placeless", "HT", "mine", "HT"]
    merged = json.loads(meta.read_text())
    assert [each["name"] for each in merged["global"].pop("core:extensions")] == ["streamrx"]
    assert merged | {"annotations": merged["annotations"][2::-2]} == theirs
    assert meta.stat().st_mode & 0o777 == 0o640


EDITS = {
    "an annotation": lambda document: document["annotations"].append(core(sample_start=0, label="mine")),
    "a comment": lambda document: document["annotations"][-1].update(core(comment="mine")),
    "a label": lambda document: document["annotations"][-1].update(core(label="mine")),
    "an author": lambda document: document["global"].update(core(author="mine")),
    "a capture": lambda document: document["captures"][0].update({"x:note": "mine"}),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("folder", [".", "elsewhere"])
def test_any_edit_of_an_earlier_output_is_kept_or_protects_it(command, tmp_path, edit, folder):
    (out := tmp_path / folder / "out.sigmf-meta").parent.mkdir(exist_ok=True)
    command("generate", "other", "--packets", 1, "--mcs", 3)
    command("decode", "other", *QUICK, "--annotate", out)
    command(*DECODE, "--annotate", out)
    edited(out, EDITS[edit])
    for _ in range(2):
        command(*DECODE, "--annotate", out)
        assert (out.read_text().count('"mine"'), labels(out).count("sent")) == (1, 2)
    with pytest.raises(InputError, match="describes another recording"):
        command("decode", "other", *QUICK, "--annotate", out)
    edited(tmp_path / "other.sigmf-meta", EDITS[edit])
    with pytest.raises(InputError, match="has been changed since"):
        command("generate", "other")


def test_a_generated_recording_stays_ours_when_we_annotate_it_but_not_with_other_samples(command, tmp_path):
    command(*DECODE, "--annotate", "in.sigmf-meta")
    command("generate", "in", "--packets", 1)
    written(tmp_path / "in.sigmf-data", PRECIOUS)
    with pytest.raises(InputError, match=r"in\.sigmf-data, which is not the one"):
        command("generate", "in")


def test_annotations_do_not_pose_as_another_recordings_metadata(command, tmp_path):
    written(tmp_path / "k.sigmf-data", PRECIOUS)
    with pytest.raises(InputError, match="would pass for the metadata of"):
        command(*DECODE, "--annotate", "k.sigmf-meta")


@pytest.mark.parametrize("suffix", [".png", ".pdf", ".svg"])
def test_a_users_own_figure_is_no_earlier_plot_but_an_earlier_releases_is(command, tmp_path, suffix):
    from matplotlib.figure import Figure

    Figure().savefig(tmp_path / f"thesis{suffix}")
    with pytest.raises(InputError, match="not a plot that streamrx wrote"):
        command(*SIMULATE, "--plot", f"thesis{suffix}")
    for columns in (2, 3):
        Figure(figsize=(4.6 * columns, 4.4), dpi=110).savefig(earlier := tmp_path / f"earlier{suffix}")
        assert PLOT.includes(earlier)


def test_what_the_first_release_wrote_is_an_earlier_output(command, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    command(
        *DECODE,
        "--annotate",
        "annotated.sigmf-meta",
        "--trace",
        "trace.json",
        "--details",
        ".",
        "--frames",
        9,
    )
    command("generate", "capture", "--packets", 1)
    assert labels(tmp_path / "capture.sigmf-meta") == ["sent"]


def with_room_for(size):
    """A limit on the size of files fails a write in mid-record, as a full disk does."""
    return partial(resource.setrlimit, resource.RLIMIT_FSIZE, (size, size))


@pytest.mark.slow
def test_on_a_full_disk_each_output_is_well_formed_or_absent(tmp_path):
    streamrx.generate_file(tmp_path / "in.sigmf-meta", packets=9, bytes=400, mcs=3)
    flags = "--pcap", "a.pcap", "--annotate", "a.sigmf-meta", "--trace", "a.json", "--json"
    with (tmp_path / "lines").open("wb") as lines:
        pipes = {"stdout": lines, "stderr": subprocess.PIPE, "text": True}
        result = subprocess.run(
            [*COMMAND, *DECODE, *flags], cwd=tmp_path, preexec_fn=with_room_for(2500), **pipes
        )
    assert result.returncode == 1
    assert any(
        f"Cannot write {name}: File too large" in result.stderr
        for name in ("a.pcap", "a.sigmf-meta", "standard output")
    )
    assert "Traceback" not in result.stderr
    # How far the pcap got depends on how the frames were batched, and so on which output failed first.
    lengths = [len(mpdu) for *_, mpdu in records((tmp_path / "a.pcap").read_bytes()[24:])]
    assert lengths in ([400] * 3, [400] * 4, [400] * 5)
    assert [json.loads(line)["frame"] for line in (tmp_path / "lines").read_text().splitlines()] == [0, 1]
    assert {path.name for path in tmp_path.iterdir()} == {"in.sigmf-meta", "in.sigmf-data", "a.pcap", "lines"}


@pytest.mark.slow
def test_a_recording_that_does_not_fit_leaves_the_earlier_one_whole(tmp_path):
    streamrx.generate_file(tmp_path / "a", packets=1)
    before = files_in(tmp_path)
    result = run("generate", "a", cwd=tmp_path, preexec_fn=with_room_for(100_000))
    assert (result.returncode, files_in(tmp_path)) == (1, before)
    assert "Cannot write a.sigmf-data" in result.stderr


def test_a_draft_goes_through_a_link_and_a_failed_one_nowhere(tmp_path):
    (link := tmp_path / "link").symlink_to(target := written(tmp_path / "target", b"old"))
    with pytest.raises(RunError, match=r"Cannot write .*link: No such file"), drafting(link) as draft:
        draft.read_bytes()
    assert target.read_bytes() == b"old"
    with drafting(link) as draft:
        draft.write_bytes(b"new")
    assert (link.is_symlink(), target.read_bytes(), len(list(tmp_path.iterdir()))) == (True, b"new", 2)


@pytest.mark.slow
@pytest.mark.parametrize("under_nohup", [False, True])
def test_a_terminal_that_closes_ends_the_run_with_whole_outputs(tmp_path, under_nohup):
    pcap, meta = tmp_path / "a.pcap", tmp_path / "a.sigmf-meta"
    terminal, inside = pty.openpty()
    options = {"stdin": subprocess.PIPE, "stdout": inside, "stderr": inside, "text": False}
    options["preexec_fn"] = partial(
        signal.signal, signal.SIGHUP, signal.SIG_IGN if under_nohup else signal.SIG_DFL
    )
    flags = "--format", "cf32", "--pcap", pcap, "--annotate", meta, "--trace", tmp_path / "a.json"
    with started("decode", "-", *QUICK, *flags, **options) as process:
        os.close(inside)
        process.stdin.write(raw_bytes(streamrx.generate(packets=3, bytes=40, mcs=3).samples))
        process.stdin.flush()
        shown = b""
        while shown.count(b"HT MCS 3") < 3:
            shown += os.read(terminal, 4096)
        if not under_nohup:
            os.close(terminal)
        for _ in range(2):  # from the terminal, and from the shell
            process.send_signal(signal.SIGHUP)
        if under_nohup:
            process.stdin.close()
        assert process.wait(60) == (0 if under_nohup else 130)
    assert len(labels(meta)) == len(list(records(pcap.read_bytes()[24:]))) == 3
    assert len(json.loads((tmp_path / "a.json").read_text())["otherData"]["frames"]) == 3


def test_the_folder_of_a_killed_process_is_cleared_by_the_next_and_no_other(tmp_path):
    script = "import sys, pathlib; from streamrx.files.scratch import scratch_folder\n"
    script += "with scratch_folder(pathlib.Path(sys.argv[1])) as folder: print(folder, flush=True); input()"
    (theirs := tmp_path / "streamrx-demo").mkdir()
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        living, killed = (
            stack.enter_context(subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes))
            for _ in range(2)
        )
        stack.callback(living.kill)
        kept, _ = (each.stdout.readline().strip() for each in (living, killed))
        killed.kill()
        killed.wait()
        assert len(list(tmp_path.iterdir())) == 3
        with scratch_folder(tmp_path):
            pass
        assert set(map(str, tmp_path.iterdir())) == {kept, str(theirs)}


@pytest.mark.parametrize(
    "make", [os.pipe, lambda: [each.detach() for each in socket.socketpair()]], ids=["pipe", "socket"]
)
def test_a_reader_that_has_gone_is_noticed_without_a_write(make):
    theirs, ours = make()
    os.write(ours, b"unread")
    assert not has_lost_reader(ours)
    os.close(theirs)
    wait_until(lambda: has_lost_reader(ours), 10)  # A child that another thread has just forked may hold it.
    os.close(ours)
