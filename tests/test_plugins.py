"""A user's own algorithms cannot mislead, and can be given in every way."""

import json
import logging
import os
import re
import sys
from functools import cache, partial

import numpy as np
import pytest

import streamrx
from streamrx.config import plugin_names
from streamrx.extend import Decoder, Demapper, Estimator, LdpcDecoder
from tests.decoding import run_here
from tests.runtime.runs import mixed_file, run
from tests.simulation import plugins
from tests.test_structure import ROOT

QUICK = {"snr": 13, "bytes": 100, "iterations": 2, "packets": 2}
STEPPING = "tests.simulation.plugins:Stepping"


@cache
def samples(coding="bcc"):
    return streamrx.generate(packets=2, bytes=100, snr=14, coding=coding).samples


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Where to write the module `lab`, for this process and its children."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}{os.pathsep}{tmp_path}")
    yield tmp_path / "lab.py"
    sys.modules.pop("lab", None)


def returning(base, make):
    """A plug-in all of whose answers come from `make`."""

    def answer(self, *given):
        return make(self.preamble) if base is Estimator else make(*given)

    return type("Faulty", (base,), dict.fromkeys(base.__abstractmethods__, answer))


@pytest.mark.parametrize("options", [{"lag": 16}, {"lag": 1}, {"schedule": "whole-packet"}])
def test_writing_in_place_changes_no_result(options):
    fresh, in_place = streamrx.simulate(
        estimator=[plugins.Stepping, plugins.InPlace], snr=13, packets=4, workers=1, **options
    )
    assert (in_place.mse, in_place.ber) == (fresh.mse, fresh.ber)


def test_writing_in_place_changes_nothing_in_decode():
    fresh, in_place = (
        streamrx.decode(samples(), estimator=kind, csi=True, lag=3, processes=1)
        for kind in (plugins.Stepping, plugins.InPlace)
    )
    np.testing.assert_array_equal(in_place[1].csi.channel, fresh[1].csi.channel)


def test_a_demapper_may_return_the_same_array_every_time():
    class Zeroing(Demapper):
        def demap(self, received, channel, noise, prior):
            return np.resize(received.real * 4, prior.shape)

    class Reusing(Zeroing):
        def demap(self, *given):
            self.buffer = getattr(self, "buffer", np.empty_like(given[-1]))
            self.buffer[:] = super().demap(*given)
            return self.buffer

    fresh, reusing = streamrx.simulate(
        demapper=[Zeroing, Reusing], estimator="em-dd", schedule="whole-packet", **QUICK
    )
    assert (reusing.ber, reusing.mse) == (fresh.ber, fresh.mse)


@pytest.mark.parametrize(
    ("base", "make", "fault"),
    [
        (
            Estimator,
            lambda e: e._replace(channel=e.channel * np.nan),
            r"NaN in the channel from estimate\(0\)",
        ),
        (Estimator, lambda e: e._replace(variance=e.variance * np.nan), "NaN in the variance"),
        (Estimator, lambda e: e._replace(channel=e.channel + np.inf), "a channel that is not finite"),
        (Estimator, lambda e: e._replace(noise=-9 * e.noise), "a noise that is not positive"),
        (
            Estimator,
            lambda e: e._replace(channel=e.channel[0]),
            r"the channel of shape \(2, 104\).*\(2, 2, 104\) is due",
        ),
        (Estimator, lambda e: e._replace(variance=e.channel), "complex64 values"),
        (Estimator, lambda e: e.channel, r"a ndarray .* \(channel, variance, noise\) is due"),
        (Estimator, lambda e: None, "None"),
        (Demapper, lambda z, h, n, prior: prior + np.nan, "NaN in LLRs from demap"),
        (Demapper, lambda z, h, n, prior: prior.T, "LLRs of shape"),
        (Demapper, lambda z, h, n, prior: None, "None from demap"),
        (Decoder, lambda llr, edge, _: (llr * np.nan, edge), "NaN in LLRs from decode"),
        (Decoder, lambda llr, edge, _: (llr, edge[0]), "backward metrics of shape"),
        (Decoder, lambda llr, edge, _: llr, r"a ndarray .* \(LLRs, backward metrics\) is due"),
        (LdpcDecoder, lambda llr: llr * np.nan, "NaN in LLRs from decode"),
        (LdpcDecoder, lambda llr: llr[:, 1:], "LLRs of shape"),
    ],
)
def test_a_bad_answer_is_blamed_on_the_plugin_by_name(base, make, fault):
    role, coding = base.__name__.removeprefix("Ldpc").lower(), "ldpc" if base is LdpcDecoder else "bcc"
    given, blame = {role: returning(base, make)}, rf"the {role} __main__:Faulty#[\w']+ returned {fault}"
    with pytest.raises(streamrx.RunError, match=blame):
        streamrx.simulate(coding=coding, **given, **QUICK)
    with pytest.raises(streamrx.RunError, match=blame):
        streamrx.decode(samples(coding), iterations=2, **given)


def test_an_exception_gives_the_plugins_own_line_though_a_library_raised_it():
    def singular(estimate):
        return np.linalg.inv(np.zeros((2, 2)))

    place = re.escape(
        f"LinAlgError: Singular matrix ({__file__}, line {singular.__code__.co_firstlineno + 1})"
    )
    with pytest.raises(streamrx.RunError, match=f"failed in estimate: {place}") as caught:
        streamrx.simulate(estimator=returning(Estimator, singular), **QUICK)
    assert isinstance(caught.value.__cause__, np.linalg.LinAlgError)


@pytest.mark.parametrize("command", ["simulate --workers 2 --packets 2", "decode mixed.npy --processes 2"])
def test_an_exception_in_a_worker_gives_its_file_and_line(tmp_path, command):
    mixed_file(tmp_path)
    estimator = "tests.simulation.plugins:Raising"
    result = run_here(*command.split(), "--estimator", estimator, "--iterations", 2, cwd=tmp_path)
    line = plugins.Raising.update.__code__.co_firstlineno + 1
    assert result.returncode == 1
    assert (
        f"Raising failed in update: ZeroDivisionError: my mistake ({plugins.__file__}, line {line})"
        in result.stderr
    )


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x = 1\nx = y\n", r"NameError.*lab\.py, line 2"),
        ("def\n", r"SyntaxError.*lab\.py, line 1"),
        ("import absent\n", r"'absent'.*lab\.py, line 1"),
        ("", "no attribute 'Mine'"),
    ],
)
def test_a_module_that_cannot_be_imported_gives_its_line(lab, source, cause):
    lab.write_text(source)
    result = run_here("simulate", "--estimator", "lab:Mine")
    assert result.returncode == 2
    assert re.search(cause, result.stderr)


@pytest.mark.parametrize(
    ("command", "runner"),
    [
        ("simulate --workers 1 --snr 9 --packets 1 --json", run_here),
        ("decode mixed.npy --processes 1 --json", run_here),
        ("decode mixed.npy --processes 1 --pcap -", partial(run, errors="replace")),
    ],
    ids=["simulate", "decode", "pcap down a pipe"],
)
def test_its_prints_stay_out_of_the_results(tmp_path, lab, command, runner):
    lab.write_text("from tests.simulation.plugins import Unchanged\nprint('loading')\n")
    mixed_file(tmp_path)
    result = runner(*command.split(), "--estimator", "lab:Unchanged", "--iterations", 2, cwd=tmp_path)
    assert result.returncode == 0
    assert all(
        word in result.stderr and word not in result.stdout for word in ("loading", "chatter", "as from C")
    )
    assert "--pcap" in command or all(map(json.loads, result.stdout.splitlines()))


def test_parameters_reach_the_class_in_workers_however_they_are_given():
    def mses(estimator, **options):
        return [rate.mse for rate in streamrx.simulate(estimator=estimator, **QUICK | options)]

    still, stepping = mses(f"{STEPPING}(step=0),{STEPPING}( label='a,b', step=.05 )", workers=2)
    assert [still, stepping] == mses(["preamble", plugins.Stepping], workers=1)
    assert [still] == mses(partial(plugins.Stepping, step=np.float64(0)), workers=1)
    assert [still] == mses(partial(plugins.Stepping, step=np.zeros(1)))
    assert still != stepping


def test_parameters_reach_an_actor_in_another_process(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    own, ours = (
        streamrx.decode(samples(), estimator=each, csi=True, processes=n)
        for each, n in ((partial(plugins.Stepping, step=0), 2), ("preamble", 1))
    )
    np.testing.assert_array_equal(own[0].csi.channel, ours[0].csi.channel)


@pytest.mark.parametrize(
    "parameters",
    [
        "(0.1)",
        "(step=x)",
        "(step=1",
        "(step=1, step=2)",
        "(**{})",
        "(step=1)(label=2)",
        "(step=__import__('os'))",
        f"(label='{'x' * 2000}')",
    ],
)
def test_parameters_that_are_no_plain_keywords_are_refused(parameters):
    with pytest.raises(streamrx.InputError, match="cannot read the parameters"):
        streamrx.decode(samples(), estimator=STEPPING + parameters)


def test_a_parameter_that_the_class_lacks_is_refused_with_those_that_it_has():
    with pytest.raises(streamrx.InputError, match=r"'stepp'.*takes step, label"):
        streamrx.simulate(estimator=f"{STEPPING}(stepp=1)")


def test_a_saved_packets_name_holds_no_parameter(tmp_path):
    streamrx.simulate(
        estimator=f"{STEPPING}(label='../a:b')", save_failed=tmp_path, workers=1, **QUICK | {"snr": 0}
    )
    assert [path.name.split("-")[2] for path in tmp_path.iterdir()] == ["Stepping"] * 2


def test_resuming_with_changed_code_is_not_silent(tmp_path, monkeypatch, caplog):
    source = tmp_path / "changing.py"
    source.write_text(
        "from tests.simulation.plugins import Stepping\nclass Mine(Stepping):\n def update(self, _): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    options = {"estimator": "changing:Mine", "out": tmp_path / "out.json", "workers": 1, **QUICK}
    with caplog.at_level(logging.WARNING):
        assert streamrx.simulate(**options) == streamrx.simulate(**options)
        assert not caplog.text
        source.write_text(source.read_text() + "STEP = 2\n")
        streamrx.simulate(**options)
    assert "The code of changing:Mine has changed" in caplog.text


def test_parameters_that_cannot_be_written_down_still_tell_results_apart(tmp_path):
    def closure_over(step):
        class Closed(plugins.Stepping):
            def change(self, row):
                return step[-1] * super().change(row)

        return Closed

    for name, make in (
        ("partial", lambda step: partial(plugins.Stepping, label=step)),
        ("closure", closure_over),
    ):
        options, other = {"out": tmp_path / name, **QUICK}, np.r_[np.ones(9999), 2]
        first = streamrx.simulate(estimator=make(np.ones(10000)), **options)
        plugin_names.HELD.clear()  # as in another run
        assert streamrx.simulate(estimator=make(np.ones(10000)), **options) == first
        plugin_names.HELD.clear()
        with pytest.raises(streamrx.InputError, match="other settings"):
            streamrx.simulate(estimator=make(other), **options)
