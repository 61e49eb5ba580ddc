# Resolvents run on CUDA streams.
executor: streams
