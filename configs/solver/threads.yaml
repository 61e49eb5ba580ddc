# Resolvents run on threads and join when ready, at most max_lag iterations late.
executor: threads
workers: 2
max_lag: 2
