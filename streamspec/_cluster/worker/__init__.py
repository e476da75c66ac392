"""All that runs on a worker.

shard      the Dask actor, which runs the coordinator's steps
peers      messages between workers
reading    its share of the source, whose updates `exchange` sends to their owners
stores     what it keeps of each matrix
scans      the steps that prepare passes, and run them
blocks     its entries as tiles, by the worker that owns their column
own_rows   its part of the node table, and products with the view
"""
