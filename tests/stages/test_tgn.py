"""The full TGn models, against the figures of IEEE 802.11-03/940r4 and against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0, jv

from streamrx.stages.channel.multipath import delay_profile
from streamrx.stages.channel.tgn import FullTgn, correlation
from streamrx.stages.channel.tgn_models import TGN_MODELS, Lobe

RATE = 20e6


def draws(name, count, antennas=2, doppler_hz=0.0, times=(0,)):
    """(draws, times, rx, tx, taps)."""
    model, rng = FullTgn.named(name), np.random.default_rng(0)
    return np.array(
        [model.draw(antennas, antennas, rng, doppler_hz, RATE).gains(np.array(times)) for _ in range(count)]
    )


@pytest.mark.parametrize(("model", "nominal_ns"), list(zip("abcdef", (0, 15, 30, 50, 100, 150), strict=True)))
def test_delay_spreads_are_near_the_nominal_ones(model, nominal_ns):
    profile = delay_profile(f"tgn-{model}")
    mean, square = (np.dot(profile.powers, np.power(profile.delays_ns, n)) for n in (1, 2))
    assert np.sqrt(square - mean**2) == pytest.approx(nominal_ns, abs=3.5)


@pytest.mark.parametrize(
    ("model", "capacity"), list(zip("abcdef", (9.1, 8.9, 8.6, 10.0, 9.3, 10.4), strict=True))
)
def test_mean_capacity_at_4x4_and_10_db_is_the_published_one(model, capacity):
    channel = draws(f"tgn-{model}-nlos", 1500, antennas=4)[:, 0].sum(-1)
    capacities = np.log2(np.linalg.det(np.eye(4) + 10 / 4 * channel @ channel.conj().mT).real)
    assert capacities.mean() == pytest.approx(capacity, abs=0.2)


@pytest.mark.parametrize("lobe", [Lobe(4.3, 14.4), Lobe(45, 40), Lobe(180.4, 55)])
@pytest.mark.parametrize("spacing", [0.25, 0.5, 4])
def test_correlation_is_the_bessel_series_of_a_truncated_laplacian(lobe, spacing):
    decay, orders = np.sqrt(2) / np.radians(lobe.spread), np.arange(-80, 81)
    edge = np.exp(-decay * np.pi)
    moments = decay**2 / (decay**2 + orders**2) * (1 - (-1.0) ** orders * edge) / (1 - edge)
    series = jv(orders, 2 * np.pi * spacing) * np.exp(1j * orders * np.radians(lobe.angle)) * moments
    assert correlation(lobe, spacing, 2)[1, 0] == pytest.approx(series.sum(), abs=1e-4)


def test_each_end_has_its_own_clusters_correlation():
    first_tap, cluster = draws("tgn-b-nlos", 3000)[:, 0, :, :, 0], TGN_MODELS["tgn-b"].clusters[0]
    power = np.mean(abs(first_tap) ** 2)
    at_rx, at_tx = (np.mean(each[:, 1] * each[:, 0].conj()) / power for each in (first_tap, first_tap.mT))
    assert at_rx == pytest.approx(correlation(cluster.arrival, 0.5, 2)[1, 0], abs=0.04)
    assert at_tx == pytest.approx(correlation(cluster.departure, 0.5, 2)[1, 0], abs=0.04)


@pytest.mark.parametrize(("model", "k_factor_db"), [("a", 0), ("d", 3), ("f", 6)])
def test_line_of_sight_has_its_k_factor_and_leaves_unit_power(model, k_factor_db):
    gains = draws(f"tgn-{model}-los", 2000)[:, 0]
    sight = gains.mean(0)
    assert np.mean((abs(gains) ** 2).sum(-1)) == pytest.approx(1, abs=0.04)
    assert 10 * np.log10(np.mean(abs(sight[..., 0]) ** 2) / gains[..., 0].var(0).mean()) == pytest.approx(
        k_factor_db, abs=0.3
    )
    assert np.angle(sight[1, 0, 0] / sight[0, 0, 0]) == pytest.approx(np.pi * np.sin(np.pi / 4), abs=0.06)
    assert abs(sight[..., 1:]).max(initial=0) < 0.03


def test_fading_has_the_bell_spectrum_and_not_clarkes():
    lags = np.array([0, 0.05, 0.1, 0.2, 0.38])  # in 1 / fd
    gains = draws("tgn-d-nlos", 300, doppler_hz=100, times=lags * RATE / 100)
    measured = np.mean((gains * gains[:, :1].conj()).sum(-1), axis=(0, 2, 3))
    bell = np.array(
        [quad(lambda f, t: np.cos(2 * np.pi * f * t) / (1 + 9 * f * f), -5, 5, (t,))[0] for t in lags]
    )
    np.testing.assert_allclose(measured / measured[0], bell / bell[0], atol=0.03)
    assert abs(bell[-1] / bell[0] - j0(2 * np.pi * lags[-1])) > 0.4


def test_a_vehicle_moves_the_third_tap_of_model_f_alone():
    # After half a turn at 40 km/h, the spike's share of the power has changed its sign.
    gains = draws("tgn-f-nlos", 1500, doppler_hz=6, times=(0, RATE / (2 * 200)))
    kept = np.mean(gains[:, 1] * gains[:, 0].conj(), axis=(0, 1, 2)).real / np.mean(
        abs(gains[:, 0]) ** 2, axis=(0, 1, 2)
    )
    spike = quad(lambda f: 0.5 / (1 + 90000 * (f / 200 - 1) ** 2), 190, 210, points=[200])[0]
    share = spike / (spike + quad(lambda f: 1 / (1 + 9 * (f / 6) ** 2), -30, 30)[0])
    assert kept[2] == pytest.approx(1 - 2 * share, abs=0.05)
    assert np.delete(kept, 2).min() > 0.97


@pytest.mark.parametrize("name", ["tgn-b-los:0", "tgn-b-los:x", "tgn-b-nlos:nan"])
def test_a_wrong_spacing_is_refused(name):
    with pytest.raises(ValueError, match="wavelengths"):
        FullTgn.named(name)
