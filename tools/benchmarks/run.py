"""Run streamrx and its peers back to back, and print the ratios as a Markdown table."""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import front_end
import kernels
import real_time
from commands import FEW, Commands
from peers import Peers
from traffic import (
    AGGREGATES,
    CLEAN,
    FAILING,
    FAILING_AGGREGATE,
    FAILING_LDPC,
    LDPC,
    LONG,
    MIXED,
    UNIFORM,
    VHT,
    Traffic,
    smallest_units,
    two_streams,
)

import streamrx
from streamrx.stages.demappers.a_posteriori import MaxLogDemapper
from streamrx.stages.demappers.mmse import MmseDemapper
from streamrx.stages.demappers.nearby import NearbyDemapper
from streamrx.stages.phy.ht import ht_format

Measure = Callable[[], float | None]
_COSTS = [("CPU time", "s", "cpu"), ("peak memory", "MB", "peak_mb")]


class Row(NamedTuple):
    name: str
    unit: str
    ours: Measure
    peer_name: str = ""
    peer: Measure | None = None


def rows(commands: Commands, peers: Peers, seconds: float) -> list[Row]:
    def peer(name: str, what: str) -> tuple[str, Measure]:
        return name, partial(peers.rate, what)

    def decode(
        *flags: object, traffic: Traffic = UNIFORM, processes: object = 1, **options: object
    ) -> Measure:
        return partial(commands.decode_rate, traffic, "--processes", processes, *flags, **options)

    def against_uniform(name: str, traffic: Traffic, unit: str) -> Row:
        return Row(name, f"{unit}/s", decode(traffic=traffic, unit=unit), "uniform frames", decode(unit=unit))

    def on_all_cores(name: str, processes: object = "auto") -> Row:
        """Even the short input must be long enough for `auto` to start a worker."""
        ours, one = (decode(processes=n, clock="wall", few=900, share=4) for n in (processes, 1))
        return Row(f"{name}, wall time", "frames/s", ours, "one process", one)

    def cut_in_two(name: str, traffic: Traffic, share: int) -> Row:
        sizes = {"traffic": traffic, "clock": "wall", "few": 2000, "share": share}
        ours, one = (decode("--triage", "--replicas", n, **sizes) for n in (2, 1))
        return Row(f"all cores with --triage, {name}, wall time", "frames/s", ours, "one process", one)

    loop, exact_loop = peer("IT++ max-log loop", "loop"), peer("IT++ log-MAP loop", "log-map-loop")
    exact = partial(decode, "--demapper", "map", share=0.15)
    steps = partial(kernels.decoder_steps, seconds)
    return [
        Row("decode, punctured", "frames/s", decode(), *loop),
        Row("decode, joint", "frames/s", decode("--estimator", "joint"), *loop),
        against_uniform("mixed rates and lengths", MIXED, "bits"),
        against_uniform("A-MPDUs of 2 to 19 subframes", AGGREGATES, "bits"),
        against_uniform("MCS 11 with LDPC", LDPC, "coded bits"),
        against_uniform("VHT 80 MHz 256-QAM", VHT, "coded bits"),
        Row("one frame alone", "frames/s", decode("--lanes", 1, share=0.05, few=4), *loop),
        Row("--triage", "frames/s", decode("--triage", traffic=CLEAN), *loop),
        on_all_cores("all cores"),
        cut_in_two("clean air", CLEAN, 32),
        cut_in_two("16 dB", UNIFORM, 16),
        on_all_cores("one chain in two processes", processes=2),
        Row("simulate", "frames/s", commands.simulate_rate, *loop),
        Row("decode, MAP and log-MAP", "frames/s", exact("--decoder", "log-map"), *exact_loop),
        Row("decode, MAP and SOVA", "frames/s", exact("--decoder", "sova"), *exact_loop),
        Row(
            "decode with --trace",
            "frames/s",
            decode("--trace", commands.folder / "t.json"),
            "without",
            decode(),
        ),
        Row(
            "extra: joint with --doppler",
            "frames/s",
            decode("--estimator", "joint", "--doppler", 300),
            "without",
            decode("--estimator", "joint"),
        ),
        Row("max-log decoder", "steps/s", steps, *peer("IT++ SISO::nsc", "decoder")),
        Row("max-log decoder", "steps/s", steps, *peer("VOLK Viterbi", "volk")),
        Row(
            "LDPC decoder, (1944, 972), 10 iterations",
            "coded bits/s",
            partial(kernels.ldpc_bits, seconds),
            *peer("IT++ min-sum", "ldpc"),
        ),
        Row(
            "max-log 2x2 demapper",
            "vectors/s",
            partial(kernels.demapper_vectors, MaxLogDemapper, ht_format(11), seconds),
            *peer("IT++ ND_UQAM", "demapper"),
        ),
        Row(
            "4x4 MMSE demapper",
            "vectors/s",
            partial(kernels.demapper_vectors, MmseDemapper, ht_format(27), seconds),
            *peer("Sionna MMSE-PIC", "sionna"),
        ),
        Row("front end on idle air", "samples/s", partial(front_end.idle_rate, seconds)),
        Row("triage of 25 % busy air, wall time", "samples/s", commands.triage_samples_rate),
        Row("warm start to first frame", "s", lambda: commands.decode(UNIFORM, FEW).first_line),
        Row("cold demo, wall time", "s", commands.cold_demo_seconds),
        Row("--help", "s", commands.help_seconds),
        *size_rows(commands),
        *he_rows(commands.on_one_core(), seconds),
        *extra_rows(commands, seconds),
    ]


def rows_against(ours: Commands, theirs: Commands) -> list[Row]:
    """The same commands in another checkout."""

    def row(name: str, unit: str, measure: Callable[[Commands], float], is_pinned: bool = True) -> Row:
        sides = (partial(measure, side.on_one_core() if is_pinned else side) for side in (ours, theirs))
        return Row(f"checkout: {name}", unit, next(sides), "the other", next(sides))

    def decode(name: str, *flags: object, traffic: Traffic = UNIFORM, **sizes: float) -> Row:
        return row(
            name, "frames/s", lambda side: side.decode_rate(traffic, "--processes", 1, *flags, **sizes)
        )

    return [
        decode("one frame alone", "--lanes", 1, share=0.25, few=4),
        decode("seven iterations", share=2),
        decode("seven iterations of joint", "--estimator", "joint"),
        decode("LDPC", traffic=LDPC),
        decode("--triage at 16 dB", "--triage", share=2),
        row("frames right of those", "frames", lambda side: side.frames_right(UNIFORM, "--triage")),
        row("simulate", "frames/s", Commands.simulate_rate),
        row("peak memory", "MB", lambda side: side.decode(UNIFORM, 2000, "--processes", 1).peak_mb),
        row("cold demo, wall time", "s", Commands.cold_demo_seconds, is_pinned=False),
    ]


def size_rows(commands: Commands) -> list[Row]:
    def cost(field: str, traffic: Traffic, frames: int, *flags: object) -> Measure:
        return lambda: getattr(commands.decode(traffic, frames, *(flags or ("--processes", 1))), field)

    return [
        *(
            Row(
                f"ten times the {what}, {name}",
                unit,
                cost(field, *size),
                "200 frames",
                cost(field, UNIFORM, 200),
            )
            for what, size in {"frames": (UNIFORM, 2000), "length": (LONG, 200)}.items()
            for name, unit, field in _COSTS
        ),
        Row("mixed traffic, peak memory", "MB", cost("peak_mb", MIXED, 2000)),
        Row("A-MPDUs, peak memory", "MB", cost("peak_mb", AGGREGATES, 100)),
        Row("two replicas, peak memory", "MB", cost("peak_mb", UNIFORM, 2000, "--replicas", 2)),
    ]


def he_rows(commands: Commands, seconds: float) -> list[Row]:
    def row(name: str, ours: Traffic, peer_name: str, peer: Traffic, *flags: str) -> Row:
        rate = partial(commands.decode_rate, unit="coded bits")
        sides = (partial(rate, each, "--processes", 1, *flags) for each in (ours, peer))
        return Row(f"HE: {name}", "coded bits/s", next(sides), peer_name, next(sides))

    def against_vht(name: str, *air: float, flags: tuple[str, ...] = ()) -> Row:
        return row(name, two_streams("he", *air), "VHT", two_streams("vht", *air), *flags)

    def demapper(kind: type[MaxLogDemapper | NearbyDemapper], mcs: int, channel: str, snr: int) -> Row:
        link = {"phy": "he", "mcs": mcs, "streams": 2, "channel": channel, "snr": snr, "bytes": 3000}
        ours, mmse = (
            partial(kernels.first_demapper_vectors, each, seconds, **link) for each in (kind, MmseDemapper)
        )
        return Row(f"HE: {kind.__name__}, MCS {mcs}, {channel}", "vectors/s", ours, "MMSE", mmse)

    def memory(traffic: Traffic) -> Measure:
        return lambda: commands.decode(traffic, 40, "--processes", 1).peak_mb

    few, many = smallest_units("he-mu", 20, 9), smallest_units("he-mu", 160, 74)
    return [
        against_vht("20 MHz 64-QAM", 20, 6, 26, 0.15),
        against_vht("80 MHz 256-QAM", 80, 8, 34, 0.15),
        against_vht("20 MHz 64-QAM with --triage", 20, 6, 40, 3, flags=("--triage",)),
        row("160 MHz", two_streams("he", 160, 6, 26, 0.15), "20 MHz", two_streams("he", 20, 6, 26, 0.15)),
        row("74 users", many, "9 users", few),
        Row("HE: 74 users, peak memory", "MB", memory(many), "9 users", memory(few)),
        demapper(NearbyDemapper, 9, "tgn-d-nlos", 30),
        demapper(MaxLogDemapper, 9, "tgn-d-nlos", 30),
        demapper(NearbyDemapper, 11, "tgn-b-nlos", 39),
        demapper(NearbyDemapper, 11, "tgn-d-nlos", 36),
        demapper(NearbyDemapper, 11, "tgn-e-nlos", 36),
        demapper(MaxLogDemapper, 11, "tgn-d-nlos", 36),
    ]


def extra_rows(commands: Commands, seconds: float) -> list[Row]:
    idle, busy = partial(front_end.idle_rate, seconds), partial(front_end.busy_rate, seconds)
    troubled = [
        ("idle air at 25 MS/s", idle, {"sample_rate": 25e6}),
        ("idle air at 40 MS/s, off centre", idle, {"sample_rate": 40e6, "offset": 5e6}),
        ("idle air with a tone", idle, {"trouble": front_end.with_tone}),
        ("idle air with a keyed carrier", idle, {"trouble": front_end.with_keyed_carrier}),
        ("frames on separate radios", busy, {"trouble": front_end.on_separate_radios}),
        ("frames under an interferer", busy, {"trouble": front_end.under_interferer}),
        ("frames that are struck", busy, {"trouble": front_end.with_strikes}),
    ]

    def rescue(name: str, traffic: Traffic) -> Row:
        """Even the short input needs a good frame, or `decode` spends time on finding out what is wrong."""
        rate = partial(commands.decode_rate, traffic, "--processes", 1, few=400)
        return Row(f"extra: --rescue, {name}", "frames/s", partial(rate, "--rescue"), "without", rate)

    def rescue_longest(field: str, *flags: object) -> Measure:
        return lambda: getattr(commands.decode(FAILING_AGGREGATE, 1, "--processes", 1, *flags), field)

    return [
        *(
            Row(f"extra: {name}", "samples/s", partial(measure, **how), "without", measure)
            for name, measure, how in troubled
        ),
        rescue("failing frames", FAILING),
        rescue("failing frames with LDPC", FAILING_LDPC),
        *(
            Row(
                f"extra: --rescue, an A-MPDU of 300 kB, {name}",
                unit,
                rescue_longest(field, "--rescue"),
                "without",
                rescue_longest(field),
            )
            for name, unit, field in _COSTS
        ),
    ]


def figure(value: float) -> str:
    return f"{value / 1e6:.3g} M" if value >= 1e5 else f"{value:.3g}" if value < 999 else f"{value:.0f}"


def measured(row: Row, rounds: int) -> str:
    """Each round times us and then the peer, so that a change in the machine's mood hits both."""
    pairs = [(row.ours(), row.peer() if row.peer else None) for _ in range(rounds)]
    ours, theirs = zip(*pairs, strict=True)
    own = "needs the reference captures" if None in ours else f"{figure(statistics.median(ours))} {row.unit}"
    if None in theirs:
        return f"| {row.name} | {own} | {row.peer_name and f'{row.peer_name}: not installed'} | |"
    ratios = [a / b for a, b in pairs]
    ratio = f"{statistics.median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})"
    return f"| {row.name} | {own} | {row.peer_name}: {figure(statistics.median(theirs))} | {ratio} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/benchmark", description=__doc__)
    parser.add_argument("only", nargs="*", help="run the rows whose names contain one of these, or `live`")
    parser.add_argument("--rounds", type=int, default=3, help="the median of so many is shown")
    parser.add_argument("--frames", type=int, default=1280, help="the length of a timed decode")
    parser.add_argument("--seconds", type=float, default=1.0, help="the length of a timed kernel or peer")
    parser.add_argument(
        "--against", metavar="PYTHON", help="that of another checkout, for `checkout` and `live`"
    )
    live = parser.add_argument_group("live")
    live.add_argument("--recordings", type=Path, metavar="FOLDER", help="of NAME.ci16 with NAME.json")
    live.add_argument("--air", nargs="+", default=[], metavar="NAME", help="only these kinds or recordings")
    options = parser.parse_args()
    kinds = real_time.kinds_of_air(options.recordings, options.air)
    streamrx.compile_kernels()
    with tempfile.TemporaryDirectory() as folder:
        commands, peers = Commands(Path(folder), options.frames), Peers(Path(folder), options.seconds)
        against = rows_against(commands, commands.of_checkout(options.against)) if options.against else []
        chosen = [
            row
            for row in (*rows(commands, peers, options.seconds), *against)
            if not options.only or any(word in row.name for word in options.only)
        ]
        if chosen:
            print("| what | streamrx | against | ratio (range) |\n|---|---|---|---|")
        for row in chosen:
            print(measured(row, options.rounds), flush=True)
        if not options.only or "live" in options.only:
            for line in real_time.table(kinds, options.against, Path(folder), options.rounds):
                print(line, flush=True)


if __name__ == "__main__":
    main()
