"""All of Dask: rows in partitions, and random draws on a cluster. Internal."""
