"""From words to a PSDU. If its FCS fails, the search's closest calls are tried the other way.

That gains a little over 1 dB on 200 bytes. A wrong PSDU passes one try in 2^32, and there are at most 255.
"""

import zlib

import numpy as np

from streamrx.stages.arrays import Bits, Indices
from streamrx.stages.phy.dsss import Header, descrambled
from streamrx.stages.phy.mac import FCS_BYTES, FCS_RESIDUE


def psdu_of(
    header: Header, words: Bits, detours: Indices, quarter: int, scrambler: int
) -> tuple[bytes, bool]:
    """It, and whether its FCS is right. The header ended in that phase and that state of the scrambler.

    `detours` are as `sequence.list_detours` gives them.
    """
    length = header.length

    def bits_of(numbers: Bits) -> int:
        return descrambled(header.rate.line_of(numbers, quarter), 8 * length, scrambler)

    def syndrome(bits: int) -> int:
        return zlib.crc32(bits.to_bytes(length, "little")) ^ FCS_RESIDUE

    bits = bits_of(words)
    if not syndrome(bits):
        return bits.to_bytes(length, "little"), length > FCS_BYTES
    syndromes, changes = np.array([syndrome(bits)]), []
    for stop, count, *others in detours.tolist():
        if not syndromes.all():
            break
        other = words.copy()
        other[stop - count : stop] = others[:count][::-1]
        changes.append(bits_of(other) ^ bits)
        # The CRC is linear, so this is the syndrome of every choice of the detours so far.
        syndromes = np.append(syndromes, syndromes ^ syndromes[0] ^ syndrome(bits ^ changes[-1]))
    choice = int(syndromes.argmin())
    is_sound = not syndromes[choice] and length > FCS_BYTES
    for place, change in enumerate(changes if is_sound else ()):
        bits ^= change * (choice >> place & 1)
    return bits.to_bytes(length, "little"), is_sound
