"""Solving on Dask: the cluster, workers on this machine, and their tasks."""
