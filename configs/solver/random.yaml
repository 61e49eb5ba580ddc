schedule: random
