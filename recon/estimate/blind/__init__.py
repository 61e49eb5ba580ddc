"""Estimate a blur from the blurred picture alone.

``regions`` says where to look and ``sample`` prepares those pixels. ``pyramid`` alternates between ``edges`` and
``kernel`` from coarse to fine, and ``lens`` fits a disc or a Gaussian. ``evidence`` says which outcomes beat no
blur. ``acceptance`` says whether the picture can show a blur at all, and how much a kernel rings. ``polish`` fits a
free kernel once more, to the picture that it restores. The whole is not convex.
"""
