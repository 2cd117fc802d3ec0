from pathlib import Path

import pytest

from streamrx.errors import InputError, RunError
from streamrx.simulation.api import simulate

OPTIONS = {"snr": [9, 12], "bytes": 100, "iterations": 2, "packets": 60, "errors": 10, "workers": 1}
VERSION_1 = Path(__file__).parents[1] / "promises" / "stored" / "0.1.0-earlier" / "results.json"


@pytest.fixture
def out(tmp_path):
    simulate(out=tmp_path / "results.json", **OPTIONS)
    return tmp_path / "results.json"


@pytest.mark.parametrize("more", [{}, {"packets": 90, "errors": 25}, {"errors": 0}, {"snr": [12, 10, 9]}])
def test_a_sweep_may_grow_and_equals_one_made_afresh(out, more):
    assert simulate(out=out, **OPTIONS | more) == simulate(**OPTIONS | more)
    assert [path.name for path in out.parent.iterdir()] == [out.name]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"seed": 1}, "seed 0, not 1"),
        ({"mcs": 12}, "mcs 11, not 12"),
        ({"bytes": 101}, "bytes 100, not 101"),
        ({"snr": 9}, "snr_db 12.0, not 9.0"),
        ({"decoder": "sova"}, "decoder auto, not sova"),
        ({"packets": 5}, "counted further"),
        ({"errors": 5}, "counted further"),
    ],
)
def test_a_file_from_other_settings_is_refused_and_kept(out, change, said):
    before = out.read_bytes()
    with pytest.raises(InputError, match=said):
        simulate(out=out, **OPTIONS | change)
    assert out.read_bytes() == before


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"my notes", "not a streamrx results file"),
        (b"\xff\xfe\x00", "not a streamrx results file"),
        (b"[1]", "not a streamrx results file"),
        (VERSION_1.read_bytes()[:300], "damaged"),
        (VERSION_1.read_bytes().replace(b'"packets": ', b'"packets": -'), "damaged"),
        (VERSION_1.read_bytes().replace(b'"version": 1', b'"version": 6'), "upgrade"),
    ],
    ids=range(6),
)
def test_any_other_file_is_refused_and_kept(tmp_path, content, said):
    (path := tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=said):
        simulate(out=path, **OPTIONS)
    assert path.read_bytes() == content


def test_a_place_that_cannot_be_written_is_refused_at_once(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "results.json"):
        with pytest.raises(InputError, match="--out"):
            simulate(out=path, **OPTIONS)


def test_a_file_that_another_run_has_written_is_left_alone(tmp_path):
    path = tmp_path / "results.json"
    with pytest.raises(RunError, match="its own --out"):
        simulate(out=path, progress=lambda done, total: path.write_text("theirs"), **OPTIONS)
    assert path.read_text() == "theirs"
