"""Short ways to a modelled chip's times and figures."""

from streamrx.simulation.point import point_with
from streamrx.simulation.receiving import modelled_run_of
from streamrx.timing.chip_verdict import Verdict
from streamrx.timing.hardware_figures import hardware_figures


def run_of(hardware, **options):
    return modelled_run_of(point_with({"hardware": hardware, **options}))


def figures_in(run):
    return hardware_figures([(run, 1)], (), Verdict(run))


def figures_of(*hardware, **options):
    return figures_in(run_of(hardware, **options))
