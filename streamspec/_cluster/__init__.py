"""--cluster: the spool in shards on Dask workers. Operators stay with the coordinator.

On the coordinator: `coordinator`, `feed`, `log`, `team`, `copies` and `link`. On a worker:
`shard`, `exchange` and `reading`. Folds travel between them as a `parcel`.
"""
