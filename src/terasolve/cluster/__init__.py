"""Where work runs: this machine or a Dask cluster, within a memory budget."""
