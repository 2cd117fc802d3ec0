"""The page of a recording, from top to bottom."""

import json
from collections.abc import Callable, Iterator, Sequence
from html import escape
from importlib.resources import files

from matplotlib import colormaps

from streamrx.diagnosis.summary import counted
from streamrx.drawing.template import Markup, image, page, table
from streamrx.errors import legible
from streamrx.networks import HEADINGS, Census, cells_of
from streamrx.page.findings import Findings
from streamrx.page.plots import draw_transmitter
from streamrx.page.selection import Selection
from streamrx.page.timeline import STATUSES
from streamrx.page.transmitters import FIRST_MEASURED, UNKNOWN, Transmitter
from streamrx.stages.analyser.quality import FIGURES
from streamrx.stages.frontend.statistics import Statistics

VERSION = 1
MOST_BYTES = 9_900_000
_FRAME_BYTES = 100_000
"""Enough for the script, the style, the failed headers and the last paragraph."""
_MOST_ROWS, _MOST_PICTURES, _MOST_NOTES = 100, 8, 60
_FIGURE_HEADS = "EVM, dB", "clock, ppm", "IQ gain, dB", "IQ phase, °", "leakage, dB", "flatness, dB"
_FIGURE_FORMS = ".1f", "+z.1f", "+z.2f", "+z.2f", ".1f", ".1f"


def render_page(
    findings: Findings, census: Census, seen: Statistics, notes: Sequence[str], meanwhile: Callable[[], None]
) -> str:
    """`meanwhile` is called after each step, none of which takes long."""
    source, timeline = findings.source, findings.timeline
    origin, rate = source.origin, source.sample_rate
    end = max(origin + max(seen.samples + seen.lost, 1), timeline.end)
    body = [_notes(notes), _asset("timeline.html")]
    for section in (
        _failures(findings, seen),
        _networks(census),
        _transmitters(findings, (origin / rate, end / rate)),
    ):
        for part in section:
            body.append(part)
            meanwhile()
    room = MOST_BYTES - _FRAME_BYTES - sum(len(part.encode()) for part in body)
    packed = timeline.packed(origin, end - origin, room, meanwhile)
    data = packed | {
        "version": VERSION,
        "origin": origin,
        "end": end,
        "rate": rate,
        "centre": source.only_centre_hz,
        "isMirrored": findings.swap_iq,
        "headers": [[at, round(power, 1), round(snr, 1)] for at, power, snr in seen.failed_headers],
        "colours": colormaps["viridis"](range(256), bytes=True)[:, :3].tolist(),
    }
    body.append(_what_is_kept(findings, len(packed["closeUps"])))
    # Users' text is in it only as base64, so nothing can end the element.
    body.append(f'<script id="data" type="application/json">{json.dumps(data)}</script>')
    return page(
        "streamrx decode", _about(findings), body, style=_asset("page.css"), script=_asset("timeline.js")
    )


def _asset(name: str) -> str:
    return files("streamrx.page").joinpath(name).read_text(encoding="utf-8")


def _about(findings: Findings) -> str:
    source = findings.source
    names = ", ".join(path.name for path in source.paths) or ("A live input" if source.live else "Samples")
    return legible(names) + (f", at {hertz / 1e6:.9g} MHz" if (hertz := source.only_centre_hz) else "")


def _notes(notes: Sequence[str]) -> str:
    """The summary is at their end."""
    text = "\n".join(legible(line) for line in notes[-_MOST_NOTES:])
    return f'<p class="verdict" id="summary">{escape(text)}</p>'


def _remark(text: str) -> str:
    return f'<p class="about">{escape(text)}</p>'


def _listed(
    title: str, heads: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1
) -> Iterator[str]:
    yield table(title, heads, rows[:_MOST_ROWS], text_columns)
    if len(rows) > _MOST_ROWS:
        yield _remark(f"These are the first {_MOST_ROWS} of {len(rows):,}.")


def _failures(findings: Findings, seen: Statistics) -> Iterator[str]:
    yield '<section id="failures"><h2>Failures by cause</h2>'
    total, rows = findings.statuses.total(), list[Sequence[str]]()
    for (status, cause), each in sorted(findings.failures.items(), key=lambda each: -each[1].frames):
        links = Markup(", ".join(f'<a href="#frame={index}">{index}</a>' for index in each.examples))
        figures = f"{each.frames:,}", f"{each.frames / total:.1%}", f"{each.snr_sum_db / each.frames:.1f}"
        rows.append((Markup(f'<span class="status {status}">{status}</span>'), cause, *figures, links))
    if headers := seen.failed_headers:
        count = max(seen.preambles - seen.headers, len(headers))
        snr_db = sum(each.snr_db for each in headers) / len(headers)
        status_cell = Markup('<span class="status header">no header</span>')
        rows.append((status_cell, "a preamble whose header failed", f"{count:,}", "", f"{snr_db:.1f}", ""))
    if rows:
        yield from _listed("", ("status", "cause", "frames", "share", "mean SNR, dB", "the first"), rows, 2)
    else:
        yield _remark("No frame failed." if total else "There are no frames.")
    yield "</section>"


def _networks(census: Census) -> Iterator[str]:
    yield '<section id="networks"><h2>Networks and stations</h2>'
    rows = [(cells[-1], *cells[:-1]) for cells in map(cells_of, census.networks())]
    if rows:
        yield from _listed("", (HEADINGS[-1], *HEADINGS[:-1]), rows, 2)
    else:
        yield _remark("No sound frame named a network.")
    names = {bssid: ssid for ssid, bssid, *_ in rows}
    if stations := [(one, bssid, names.get(bssid, "-"), f"{n:,}") for one, bssid, n in census.stations()]:
        yield from _listed("Stations", ("station", "BSSID", "SSID", "MPDUs from or to it"), stations, 3)
    if census.forgotten:
        yield _remark("There were too many addresses. The quietest were forgotten, so counts may be too low.")
    yield "</section>"


def _transmitters(findings: Findings, seconds: tuple[float, float]) -> Iterator[str]:
    transmitters = findings.transmitters
    if not (senders := transmitters.busiest()):
        return
    yield '<section id="transmitters"><h2>Transmitters</h2>'
    heads = "address", "frames", "failed", "retries", "airtime, ms", "level, dBFS", "SNR, dB", "carrier, kHz"
    yield from _listed("", heads, [_traffic_cells(each) for each in senders])
    if any(each.address == UNKNOWN for each in senders):
        yield _remark(f"“{UNKNOWN}” has the frames whose sender cannot be told, and may be several senders.")
    if transmitters.has_forgotten:
        yield _remark("There were too many senders. The quietest were forgotten, so counts may be too low.")
    if measured := [each for each in senders if each.measured]:
        yield from _listed(
            "Signal quality",
            ("address", "measured", *_FIGURE_HEADS, "limits failed"),
            [_quality_cells(each) for each in measured],
        )
        yield _remark(
            "Medians over the sound frames that were measured, or else over the failed ones. They include "
            "the channel and the recording radio, so a failed limit condemns a sender only over a cable."
        )
    drawn = [(each, rates) for each in measured if (rates := transmitters.constellations(each.address))]
    for sender, rates in drawn[:_MOST_PICTURES]:
        title = f"{sender.address}: {counted(sender.frames, 'frame')}, {sender.failed:,} failed"
        figure = draw_transmitter(sender, rates, seconds, findings.source.sample_rate)
        yield f"<h3>{escape(title)}</h3>{image(f'Constellation and EVM of {sender.address}', figure, 110)}"
    if len(drawn) > _MOST_PICTURES:
        yield _remark(f"The {_MOST_PICTURES} busiest are drawn. For another, decode with its --address.")
    yield "</section>"


def _traffic_cells(sender: Transmitter) -> tuple[str, ...]:
    return (
        sender.address,
        f"{sender.frames:,}",
        f"{sender.failed:,} ({sender.failed / sender.frames:.1%})" if sender.failed else "0",
        f"{sender.retries:,}",
        f"{sender.airtime_us / 1e3:,.2f}",
        f"{sender.power_sum_db / sender.with_power:.1f}" if sender.with_power else "-",
        f"{sender.snr_sum_db / sender.frames:.1f}",
        f"{sender.cfo_sum_hz / sender.frames / 1e3:+z.1f}",
    )


def _quality_cells(sender: Transmitter) -> tuple[str, ...]:
    medians = zip(map(sender.median, FIGURES), _FIGURE_FORMS, strict=True)
    limits = ", ".join(f"{name} ({count:,})" for name, count in sender.failed_limits.most_common())
    figures = ("-" if value is None else format(value, form) for value, form in medians)
    return sender.address, f"{sender.measured:,}", *figures, limits or "none"


def _what_is_kept(findings: Findings, close_ups: int) -> str:
    timeline, rate = findings.timeline, findings.source.sample_rate
    column_us, cell_us = (
        1e6 * each.width / rate for each in (timeline.waterfall.spectrum, timeline.waterfall.power)
    )
    sentences = [
        f"The spectrum has a column for every {column_us:,.1f} µs, and the power a point for every "
        f"{cell_us:,.1f} µs. Both are means over the antennas.",
        f"Finer close-ups are kept of {counted(close_ups, 'frame')}." if close_ups else "",
        f"Marks are kept for {_shares(timeline.marks)}, and particulars for "
        f"{_shares(timeline.descriptions)}.",
        f"Without --measure, each transmitter's first {FIRST_MEASURED} OFDM frames are measured, and ever "
        "fewer of the later ones. The tables count every frame.",
        "For all the detail of a stretch, decode it again with --start and --duration.",
    ]
    text = " ".join(filter(None, sentences))
    return f'<section id="kept"><h2>What this page keeps</h2>{_remark(text)}</section>'


def _shares(selection: Selection) -> str:
    thinned = [
        f"1 in {round(1 / share):,} of the {STATUSES[group]} frames"
        for group, share in sorted(selection.shares.items())
    ]
    return f"{', '.join(thinned)} and all others" if thinned else "every frame"
