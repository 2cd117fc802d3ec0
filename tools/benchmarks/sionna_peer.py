"""Prints the vectors per second of CPU time of Sionna's 4x4 16-QAM MMSE-PIC, at its best batch size."""

import sys
import time

import torch
from sionna.phy.mimo import MMSEPICDetector


def rate(vectors: int, seconds: float) -> float:
    detector = MMSEPICDetector("bit", "maxlog", num_iter=1, constellation_type="qam", num_bits_per_symbol=4)
    received = torch.randn(vectors, 4, dtype=torch.complex64)
    channel = torch.randn(vectors, 4, 4, dtype=torch.complex64)
    noise = 0.1 * torch.eye(4, dtype=torch.complex64).expand(vectors, 4, 4)
    prior = torch.randn(vectors, 4, 4)
    detector(received, channel, noise, prior)
    began, done = time.process_time(), 0
    while (elapsed := time.process_time() - began) < seconds:
        detector(received, channel, noise, prior)
        done += vectors
    return done / elapsed


if __name__ == "__main__":
    torch.set_num_threads(1)
    with torch.no_grad():
        print(max(rate(vectors, float(sys.argv[1]) / 3) for vectors in (1024, 4096, 16384)))
