# The blocks of each problem run on local Dask workers.
executor: dask
workers: 2
