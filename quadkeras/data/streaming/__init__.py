"""Runs that stay in their files or in Dask, and passes over them a strip at a time."""
