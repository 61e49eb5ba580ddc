"""The non-local filter is a resolvent, and its kernels equal plain torch."""

import numpy as np
import pytest
import torch

from recon.functions.decorrelated import Decorrelated
from recon.functions.frame import AdaptiveFrame
from recon.functions.group_filter import GroupFilter
from recon.functions.groups import WINDOW, Groups
from recon.functions.non_local import Noisiness, NonLocalFilter


def draw(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def dense(function, shape):
    basis = torch.eye(int(np.prod(shape)), dtype=torch.float64)
    return torch.stack([function(column.view(shape)).flatten() for column in basis], 1).numpy()


@pytest.mark.parametrize("shape", [(1, 1, 17, 19), (1, 3, 9, 10), (1, 1, 3, 9, 10)])
def test_the_filter_is_a_resolvent_that_keeps_constants(shape):
    pilot = draw(*shape).cumsum(-1)
    noise = Noisiness(draw(*shape[:2]).square() + 1, draw(1, 1, *shape[2:]).exp())
    local = Decorrelated(AdaptiveFrame(3 * pilot, ndim=len(shape) - 2, fuse=False))
    penalty = NonLocalFilter(pilot, noise, local, memory=1 << 24)
    matrix = dense(lambda x: penalty.resolvent(x, 1.0), shape)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    spectrum = np.linalg.eigvalsh(matrix)
    assert -1e-12 < spectrum[0] < 0.3
    assert spectrum[-1] < 1 + 1e-12
    np.testing.assert_allclose(matrix.sum(1), 1, atol=1e-12)


@pytest.mark.parametrize("fuse", [True, False])
def test_the_group_filter_is_its_formula(fuse):
    pilot, variance = draw(1, 13, 14).cumsum(-1), 2.0
    groups = Groups(pilot[0], 16, 0.1, fuse=fuse)
    index = groups.members.numpy()[..., None] + (np.arange(8)[:, None] * 14 + np.arange(8)).ravel()
    cover = np.bincount(index.ravel(), np.broadcast_to(WINDOW, index.shape).ravel())
    expected = np.zeros((cover.size, cover.size))
    for group in index:
        patches = pilot.numpy().ravel()[group]
        patches -= patches.mean(0)
        loss = np.linalg.inv(np.eye(16) + patches @ patches.T / (64 * variance))
        for column, say in zip(group.T, WINDOW, strict=True):
            root = np.sqrt(say / cover[column])
            side = (np.eye(16) - np.outer(root, root) / (root @ root)) * root @ np.eye(cover.size)[column]
            expected += side.T @ loss @ side
    found = dense(GroupFilter(groups, pilot, torch.tensor(variance).double()).lost, pilot.shape)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    spectrum = np.linalg.eigvalsh(found)
    assert spectrum[0] > -1e-12 and spectrum[-1] < 1


def test_a_group_holds_the_nearest_patches():
    guide = draw(21, 23)
    groups, patches = Groups(guide, 32, 0.0), guide.unfold(0, 8, 1).unfold(1, 8, 1)
    for corner, members in zip(groups.corners.tolist(), groups.members.tolist(), strict=True):
        distances = (patches - patches[divmod(corner, 23)]).square().sum((2, 3)).flatten()
        assert {divmod(m, 23) for m in members} == {divmod(m, 16) for m in distances.argsort()[:32].tolist()}


@pytest.mark.parametrize(("shape", "size"), [((8, 8), 16), ((9, 100), 48), ((50, 53), 64), ((8, 12, 34), 32)])
@pytest.mark.parametrize("flat", [False, True])
def test_the_kernels_equal_plain_torch(shape, size, flat):
    pilot, x = draw(2, *shape).cumsum(-1) * (not flat), draw(2, *shape, seed=1)
    fused, plain = (Groups(pilot[0], size, 0.2, 1, fuse) for fuse in (True, False))
    assert torch.equal(fused.members.sort().values, plain.members.sort().values)
    variances = draw(2, len(plain)).square() + 0.01
    for sharpenings in (0, 2):
        ours, theirs = (GroupFilter(groups, pilot, variances, sharpenings, 1 << 26) for groups in (fused, plain))
        torch.testing.assert_close(ours.lost(x), theirs.lost(x), rtol=0, atol=1e-9)
        torch.testing.assert_close(ours.averaged(x), theirs.averaged(x), rtol=0, atol=1e-9)  # from stored matrices


@pytest.mark.parametrize("shape", [(170, 130), (20, 60, 60)])
def test_cells_that_run_at_once_share_no_pixel(shape):
    groups = Groups(draw(*shape), 16, 0.0)
    offsets = (np.arange(8)[:, None] * shape[-1] + np.arange(8)).ravel()
    assert sum(np.diff(cells).sum() for cells in groups.cells) == len(groups)
    for cells in groups.cells:
        touched = np.concatenate([np.unique(groups.members[a:b].numpy()[..., None] + offsets) for a, b in cells])
        assert len(np.unique(touched)) == len(touched)


def test_the_filter_keeps_no_more_than_its_memory():
    pilot = draw(1, 20, 20)
    groups = Groups(pilot[0], 16, 0.1)
    needed = len(groups) * 16 * 16 * 8
    for memory in (needed - 1, needed):
        smoother = GroupFilter(groups, pilot, torch.ones(1).double(), memory=memory)
        assert torch.equal(smoother.lost(pilot), smoother.lost(pilot))
        assert (smoother._stored is None) == (memory < needed)


@pytest.mark.parametrize("variance", [0.0, 1e-12])
def test_faint_noise_in_single_precision_leaves_the_image(variance):
    image = (torch.arange(24.0) > 11).expand(1, 24, 24)
    smoother = GroupFilter(Groups(image[0].float(), 64, 0.1), image.float(), torch.tensor(variance))
    assert smoother.lost(image.float()).abs().max() < 1e-4
