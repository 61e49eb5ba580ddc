"""What an ``Executor`` written for release 0.1.0 may import, under the names that it had there."""

from recon.engine.iterations.algorithm_3_4 import Activation as Job  # noqa: F401
from recon.engine.primitives.block import Block, GraphPoint, ResolventError  # noqa: F401
