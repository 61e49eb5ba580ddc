"""Estimate a blur from the blurred picture alone.

``regions`` says where to look and ``sample`` prepares those pixels. ``pyramid`` alternates between ``edges`` and
``kernel`` from coarse to fine, once for each of a few sizes. ``evidence`` chooses among the outcomes and no blur, and
``acceptance`` says whether the picture can show a blur at all. The whole is not convex.
"""
