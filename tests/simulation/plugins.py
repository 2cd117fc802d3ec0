"""A user's module, as `simulate` and its workers would import it."""

import os

import numpy as np

from streamrx.extend import Estimator


class Unchanged(Estimator):
    def update(self, feedback):
        print("chatter")

    def estimate(self, symbol):
        return self.preamble


class Raising(Unchanged):
    def update(self, feedback):
        raise ZeroDivisionError("my mistake")


class NotFinite(Unchanged):
    def estimate(self, symbol):
        return self.preamble._replace(channel=np.full_like(self.preamble.channel, np.nan))


class Dying(Unchanged):
    def update(self, feedback):
        os._exit(7)
