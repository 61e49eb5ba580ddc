name: undecimated
