"""A sweep's results as lines of text."""

from typing import Any

from streamrx.config.sweep import AXES
from streamrx.simulation.point import Point


class SweepTable:
    """Rows come one by one, so the columns are sized from the settings."""

    def __init__(self, points: list[Point]) -> None:
        settings = [point.settings() for point in points]
        self._widths = {}
        for key in (axis.key for axis in AXES):
            texts = {_cell(each[key]) for each in settings}
            if (
                key in ("mcs", "estimator", "snr_db")
                or len(texts - {"-"} if key == "threshold" else texts) > 1
            ):
                self._widths[key] = max(map(len, (key, *texts)))
        self._widths |= {"packets": 8, "errors": 6, "per": 8, "ci95": 20, "ber": 8, "mse": 8}
        if "llr_bits" in self._widths:
            self._widths |= {"llr_bytes": 9, "link_bytes": 10}
        self._heading = self._row({key: key for key in self._widths}) + "\n"

    def lines(self, point: dict[str, Any]) -> str:
        rates = {key: f"{point[key]:.3g}" for key in ("per", "ber", "mse") if point[key] is not None}
        heading, self._heading = self._heading, ""
        return heading + self._row(point | rates | {"ci95": "{:.3g} to {:.3g}".format(*point["ci95"])})

    def _row(self, values: dict[str, Any]) -> str:
        return "  ".join(_cell(values[key]).rjust(width) for key, width in self._widths.items())


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
