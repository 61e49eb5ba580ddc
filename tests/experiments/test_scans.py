"""The races on scans, at a small size. The reference shares only the operator with recon."""

import pytest

from experiments.race.cache import Cache
from experiments.race.cases import ACCURACY
from experiments.race.scans.__main__ import ours
from experiments.race.scans.cases import SCANS


@pytest.mark.parametrize("name", SCANS)
def test_recon_arrives_at_the_independent_minimiser(name, tmp_path):
    own, hindsight = ours(SCANS[name](16), Cache(tmp_path)).values()
    assert own[1] <= ACCURACY and hindsight[1] <= ACCURACY and hindsight[0] <= own[0]
