noise: none
