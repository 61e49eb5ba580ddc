"""Lengths at which the FFT is quick."""


def fast_size(length: int) -> int:
    """The smallest even 2^a·3^b·5^c that is at least ``length``; a length of 1 stays.

    SciPy has such a function, but importing it costs a quarter of a second.
    """
    if length <= 1:
        return length
    while True:
        rest = length
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1 and length % 2 == 0:
            return length
        length += 1
