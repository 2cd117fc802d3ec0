"""A user's process may give BLAS several threads, where workers and the other tests have one."""

import dataclasses

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import streamrx
from streamrx.stages.estimators.joint.smoothing import delay_shapes


@pytest.mark.parametrize("estimator", ["punctured", "joint"])
@pytest.mark.parametrize("link", [{"mcs": 11}, {"mcs": 19, "bandwidth": 40, "coding": "ldpc"}], ids=str)
def test_threads_change_no_bit_of_a_decode_or_a_simulation(estimator, link):
    link = {"snr": 12, "bytes": 300, "packets": 3} | link
    capture = streamrx.generate(**link)
    reading = {"rate": capture.sample_rate, "bandwidth": link.get("bandwidth")}

    def results(threads):
        delay_shapes.cache_clear()
        with threadpool_limits(threads):
            frames = streamrx.decode(
                capture.samples, **reading, estimator=estimator, details=True, processes=1
            )
            (rate,) = streamrx.simulate(**link, estimator=estimator, workers=1)
        assert len(frames) == 3
        return [dataclasses.astuple(frame) for frame in frames], rate.to_json()

    np.testing.assert_equal(results(2), results(1))
