"""MPDUs with the fields that say who sends them, and air that carries them."""

from streamrx.stages.phy.legacy import legacy_format
from streamrx.stages.phy.mac import with_fcs
from streamrx.stages.phy.registry import ppdu_of
from streamrx.stages.phy.transmitter import transmit
from tests.air import noisy, scene
from tests.outputs.frames import frame

EVERYONE = "ff:ff:ff:ff:ff:ff"
ASSOCIATE, REASSOCIATE, PROBE, PROBE_RESPONSE, BEACON = 0x00, 0x20, 0x40, 0x50, 0x80
WRAPPER, BLOCK_ACK, RTS, CTS, ACK, DATA = 0x74, 0x94, 0xB4, 0xC4, 0xD4, 0x08
TO_DS, FROM_DS, RETRY, PROTECTED, HT_CONTROL = 0x01, 0x02, 0x08, 0x40, 0x80


def address(number):
    return (b"\2" + number.to_bytes(5, "big")).hex(":")


def octets(*addresses):
    return bytes.fromhex("".join(addresses).replace(":", ""))


def mpdu(first, flags, *addresses, body=b""):
    """With three addresses or more, it has a sequence number after the third."""
    rest = bytes(2) + octets(*addresses[3:]) if len(addresses) > 2 else b""
    return with_fcs(bytes([first, flags, 0, 0]) + octets(*addresses[:3]) + rest + body)


def element(number, content):
    return bytes([number, len(content)]) + content


def beacon(bssid, ssid, *elements, first=BEACON, to=EVERYONE):
    return mpdu(first, 0, to, bssid, bssid, body=bytes(12) + element(0, ssid) + b"".join(elements))


def uplink(station, bssid, flags=0, size=20):
    return mpdu(DATA, TO_DS | PROTECTED | flags, bssid, station, address(0xEEEE), body=bytes(size))


def downlink(bssid, station, flags=0, size=20):
    return mpdu(DATA, FROM_DS | PROTECTED | flags, station, bssid, address(0xEEEE), body=bytes(size))


def holding(psdu, airtime_us=100.0, **facts):
    """A frame, made without a receiver."""
    return frame(0, psdu, mcs=0, airtime_us=airtime_us, **facts)


def on_the_air(*psdus, snr_db=30):
    """One after another, at 12 Mbit/s unless a PSDU comes in a pair with its PPDU."""
    pairs = (each if type(each) is tuple else (each, ppdu_of(legacy_format(12), len(each))) for each in psdus)
    return noisy(scene(400, *(part for pair in pairs for part in (transmit(*pair), 400))), snr_db)
