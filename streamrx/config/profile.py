"""The options that a profile takes, besides its own."""

from streamrx.config.input import Baseband, Input
from streamrx.config.link import Traffic
from streamrx.config.options import Offer, Options
from streamrx.config.receiver import Receiver
from streamrx.config.runtime import Runtime

_GENERATED = {"mcs", "packets", "bytes", "snr", "rx", "channel", "seed"}
_GENERATED |= {"phy", "bandwidth", "streams", "coding", "stbc", "extension_streams"}
_GENERATED |= {"gi", "ltf", "dcm", "midamble", "users"}

PROFILE_OFFERS: dict[type[Options], Offer] = {
    Input: Offer(without=("follow", "replay", "start", "duration")),
    Baseband: Offer(without=("measure",)),
    Traffic: Offer(only=_GENERATED, defaults={"snr": 20.0, "packets": 300}),
    Receiver: Offer(),
    Runtime: Offer(without=("processes",)),
}
