"""What you subclass to add an estimator, a demapper or a decoder. Name it `module:Class` to use it."""

from streamrx.stages.codes.bcc.decoder import Decoder
from streamrx.stages.codes.ldpc.layered import LdpcDecoder
from streamrx.stages.constellation import constellation
from streamrx.stages.demappers.base import Demapper
from streamrx.stages.estimators.base import Estimate, Estimator, Feedback, Setting

__all__ = [
    "Decoder",
    "Demapper",
    "Estimate",
    "Estimator",
    "Feedback",
    "LdpcDecoder",
    "Setting",
    "constellation",
]
