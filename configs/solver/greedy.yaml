schedule: greedy
