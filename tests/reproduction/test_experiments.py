import json
from functools import cache

import numpy as np
import pytest

from streamrx.cli.app import build_app
from streamrx.errors import InputError
from streamrx.pools.base import InlinePool
from streamrx.reproduction import readings
from streamrx.reproduction.bench import Bench, Effort, setup
from streamrx.reproduction.catalogue import EXPERIMENTS, experiment
from streamrx.reproduction.claims import Claim, Findings
from streamrx.reproduction.report import update_report
from streamrx.simulation.api import simulate
from streamrx.simulation.blocks import Score, Scores
from streamrx.simulation.curves import Measured
from streamrx.simulation.receiving import PacketCosts

TINY = Effort(errors=4, low_per=0.1, packets=16)
IN_PROCESS = ("open-loop", "exit")
BY_COMMAND = "correlation"
LOSS_DB = {"perfect": 0, "joint": 0, "preamble": 3}


@cache
def needed_db():
    return 11 + np.random.default_rng(0).exponential(1, 100_000)


class Model(InlinePool):
    """Receivers whose curves lie a known distance apart, at no cost."""

    packets = 0

    def collect(self):
        block = self._tasks.pop()
        point, self.packets = block.point, self.packets + len(block.packets)
        failing = needed_db()[block.packets] + LOSS_DB.get(point.receiver.estimator, 1) > point.scenario.snr
        scores = [
            Score(int(failed), 0.01 * (1 + i % 2)) for i, failed in zip(block.packets, failing, strict=True)
        ]
        return block, Scores(scores, PacketCosts(1000, 2000))


def test_the_claims_find_gaps_that_are_known_and_a_second_run_simulates_nothing(tmp_path):
    first, second = (Bench(Effort(errors=30, low_per=0.05, packets=16), Model(), tmp_path) for _ in range(2))
    claims = experiment("2x2")(first).claims
    by_text = {claim.claim: claim for claim in claims}
    loss, left = (
        by_text["The preamble alone loses about 3 dB"],
        by_text["The estimator almost makes up the loss"],
    )
    assert (loss.measured.value, left.measured.value) == pytest.approx((3, 1), abs=0.3)
    assert (loss.verdict, left.verdict) == ("holds", "does not hold")
    assert experiment("2x2")(second).claims == claims
    assert first.pool.packets > second.pool.packets == 0


@pytest.mark.parametrize("start_db", [9, 14])
def test_a_curve_ends_on_two_full_points_around_its_level(tmp_path, start_db):
    curves = Bench(Effort(20, 0.1, 16), Model(), tmp_path).curves({"": setup("perfect", start_db)}, 0.1)
    above, below = curves[""][-2:]
    assert above.per >= 0.1 > below.per
    assert above.errors == below.errors == 20


@pytest.mark.parametrize("name", [name for name in EXPERIMENTS if name != BY_COMMAND])
def test_every_experiment_reports_numbers(tmp_path, name):
    findings = experiment(name)(Bench(TINY, InlinePool() if name in IN_PROCESS else Model(), tmp_path))
    update_report(tmp_path / "report.md", name, findings, TINY)
    assert findings.claims or findings.tables
    assert all(np.isfinite(claim.measured).all() for claim in findings.claims)
    assert "nan" not in (tmp_path / "report.md").read_text()


def test_an_experiment_replaces_only_its_own_part_of_a_report(tmp_path):
    def claimed(quantity, value):
        return Findings([Claim("It holds", quantity, Measured(value, value, value), low=0)])

    def row(quantity, value):
        return f"| {' | '.join(claimed(quantity, value).claims[0].row())} |"

    (path := tmp_path / "report.md").write_text(
        "# Yoon and Moon (2011), measured\n\nCurves have 100 errors a point or more. A claim holds if so.\n\n"
        "## The paper's claims\n\n| claim | quantity | needs | measured | verdict |\n|---|---|---|---|---|\n"
        f"{row('of 2x2', 1)}\n{row('of 3x3', 2)}\n\n## 2x2\n\nold two\n\n## 3x3\n\nold three\n\n## "
        "Mine\n\nnotes\n"
    )
    update_report(path, "2x2", claimed("of 2x2", 3), TINY)
    assert [line for line in path.read_text().splitlines() if line.startswith("| It")] == [
        row("of 3x3", 2),
        row("of 2x2", 3),
    ]
    update_report(path, "2x2", claimed("of 2x2, at another level", 4), TINY)
    update_report(path, "exit", Findings(), TINY)
    text = path.read_text()
    assert [line for line in text.splitlines() if line.startswith("| It")] == [
        row("of 3x3", 2),
        row("of 2x2, at another level", 4),
    ]
    assert [line[3:] for line in text.splitlines() if line.startswith("## ")] == [
        "The paper's claims",
        "exit",
        "2x2",
        "3x3",
        "Mine",
    ]
    assert text.endswith(
        "## 3x3\n\nCurves have 100 errors a point or more.\n\nold three\n\n## Mine\n\nnotes\n"
    )
    assert "old two" not in text


def test_every_other_reading_is_a_working_receiver_of_its_own():
    names = [
        name for name, kind in vars(readings).items() if getattr(kind, "__module__", "") == readings.__name__
    ]
    plugins = {name: f"{readings.__name__}:{name}" for name in names if name[0].isupper()}
    options = {"snr": 17, "bytes": 400, "packets": 4, "workers": 1}
    rates = [
        *simulate(decoder=["sova", plugins.pop("UnscaledSova")], **options),
        *simulate(estimator=["song", plugins.pop("ExtrinsicSong")], schedule="whole-packet", **options),
        *simulate(estimator=["punctured", *plugins.values()], threshold=1, **options),
    ]
    assert len({rate.mse for rate in rates}) == len(rates) == 12
    assert all(rate.mse < 0.7 * 10**-1.7 for rate in rates)


def test_the_command_writes_a_report_a_figure_and_a_line_a_claim(tmp_path, capfd):
    def reproduce(*flags):
        build_app()(["reproduce", "--out", str(tmp_path), "--workers", "1", *flags], standalone_mode=False)

    reproduce("--quick", "--only", BY_COMMAND, "--json")
    claims = [json.loads(line) for line in capfd.readouterr().out.splitlines()]
    assert [claim["verdict"] for claim in claims] == ["holds"] * 2
    assert all(None not in (claim["value"], *claim["ci95"]) for claim in claims)
    assert "nan" not in (tmp_path / "report.md").read_text()
    assert "(innovation-correlation.png)" in (tmp_path / "report.md").read_text()
    assert (tmp_path / "innovation-correlation.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="unknown experiment '5x5'"):
        reproduce("--only", "5x5")
