"""Runs that span machines: topologies, nodes and Dask."""
