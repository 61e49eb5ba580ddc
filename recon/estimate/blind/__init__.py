"""Estimate a blur from the blurred picture alone.

``regions`` says where to look and ``sample`` prepares those pixels. ``pyramid`` alternates between ``edges`` and
``kernel`` from coarse to fine, and ``acceptance`` decides whether to believe the outcome. The whole is not convex.
"""
