"""--cluster: the spool and the vectors lie on Dask workers. Operators stay with the coordinator.

coordinator    asks the workers to read, round after round
shards         fills a shard on each worker from the source, and again after a loss
worker_group   runs a step on the shards, through Dask, and `calls` makes each call
prepared       repeats on new shards the steps that led to a scan
store          a matrix that is divided among all workers, and `sharded_view` its rows there
placed_store   a matrix that lies whole on one worker: a group, or a view of rows
scanner        passes of ordinary folds, which travel as `pickled_folds`
entries        an epoch's entries from all shards, in order
worker         all that runs on a worker
"""
