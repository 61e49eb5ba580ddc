schedule: cyclic
