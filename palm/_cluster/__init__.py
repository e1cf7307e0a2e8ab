"""Runs the search on a Dask cluster: `coordinator` deals boxes out, and `tasks` searches them."""
