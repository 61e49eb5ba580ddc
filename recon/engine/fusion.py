from recon.engine.sweep import Sweep


def fuse_patterns(geometry):
    return [Sweep(geometry, k) for k in range(len(geometry.terms))], False
