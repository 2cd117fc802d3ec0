"""One radio's view of one frame."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamrx.stages.burst import Arriving, Burst
from streamrx.stages.formats.signalling import Signalled
from streamrx.stages.frontend.agreement.content import DIFFERENT, UNKNOWN, Content, content_of, likeness
from streamrx.stages.frontend.frame_reader import FrameReader

_CAUTION = 2.5
"""To take one frame for two costs only some diversity. To take two for one costs the frame."""


class Sighting(NamedTuple):
    """What is remembered of it, to find it again on another radio."""

    start: int
    signalled: Signalled
    cfo_hz: float
    """By the preamble."""
    content: Content | None

    @property
    def shows_content(self) -> bool:
        """With one stream, any two antennas that hear it well enough see the same data."""
        return self.content is not None and len(self.content.channel) == 1

    def likeness_to(self, others: list["Sighting"]) -> NDArray[np.int64]:
        """`SAME`, `DIFFERENT` or `UNKNOWN` for each."""
        verdicts = np.array([UNKNOWN if each.signalled == self.signalled else DIFFERENT for each in others])
        contents = {
            n: each.content for n, each in enumerate(others) if each.content and verdicts[n] == UNKNOWN
        }
        if self.content and contents:
            verdicts[list(contents)] = likeness(self.content, list(contents.values()), _CAUTION)
        return verdicts


class Part:
    """The frame on these `antennas`, from when its first symbols are in."""

    def __init__(self, reader: FrameReader, antennas: tuple[int, ...]) -> None:
        self.antennas = antennas
        self.live = int(np.count_nonzero(reader.snrs))
        """How many of them had a signal."""
        self._reader: FrameReader | None = reader
        self.burst: Burst | None = None
        arriving = reader.arriving()
        opening = arriving.burst if arriving else reader.burst
        assert opening
        self.header, self.observation = opening.header, opening.observation
        """The observation is filled in place."""
        content = content_of(arriving, int(np.argmax(reader.snrs))) if arriving else None
        self.sighting = Sighting(opening.start, opening.signalled, reader.preamble_cfo_hz, content)
        self.has_ended()

    def has_ended(self) -> bool:
        """Sets `burst` once it has, and lets go of the reader."""
        if self._reader and self._reader.burst:
            self.burst, self._reader = self._reader.burst, None
        return self.burst is not None

    def arriving(self) -> Arriving:
        """Only for a part with an observation. After its end, all symbols count as final."""
        arriving = self._reader.arriving() if self._reader else None
        if arriving:
            return arriving
        assert self.burst
        assert self.header
        return Arriving(self.burst, self.header.symbols)
