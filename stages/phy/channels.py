"""Wi-Fi's channel numbers, and the frequencies of their centres."""

BANDS: dict[float, dict[int, int]] = {
    2.4: {number: 2407 + 5 * number for number in range(1, 14)} | {14: 2484},
    5: {number: 5000 + 5 * number for number in range(32, 185)},
    6: {number: 5950 + 5 * number for number in range(1, 234)} | {2: 5935},
}
"""For each band in GHz, the MHz of each number. The centres of wide channels have one too."""

_NUMBERS = {mhz: number for band in BANDS.values() for number, mhz in band.items()}


def channel_hertz(number: int, band_ghz: float | None = None) -> float | None:
    """Without a band, it is 2.4 or 5 GHz, which share no number. None if there is no such channel."""
    channels = BANDS.get(band_ghz, {}) if band_ghz else BANDS[2.4] | BANDS[5]
    return 1e6 * channels[number] if number in channels else None


def channel_number(hertz: float) -> int | None:
    """Of the channel whose centre is within half a megahertz. At 6 GHz the numbers begin again at 1."""
    return _NUMBERS.get(round(hertz / 1e6)) if 0 < hertz < 1e10 else None
