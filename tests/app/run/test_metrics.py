from types import SimpleNamespace

import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock
from skimage import data, restoration
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from recon.app.run.config.schema import MetricsConfig
from recon.app.run.methods.metrics import score
from recon.functions.frame import AdaptiveFrame
from tests.app.run.helpers import QUICK, psnr, run, summary

TRUTH = data.astronaut()[100:140, 200:250] / 255
NOISY = TRUTH + np.random.default_rng(0).normal(0, 0.2, TRUTH.shape)


def test_scores_agree_with_scikit_image():
    clipped = NOISY.clip(0, 1)
    expected = (
        peak_signal_noise_ratio(TRUTH, clipped),
        structural_similarity(TRUTH, clipped, data_range=1, channel_axis=2),
    )
    assert score(TRUTH, NOISY, "YXC", MetricsConfig()) == pytest.approx(expected)
    assert score(255 * TRUTH, 255 * NOISY, "YXC", MetricsConfig(data_range=255)) == pytest.approx(expected)


def test_border_luminance_and_gaussian_window():
    truth, noisy = ((16 + image[4:-4, 4:-4] @ [65.481, 128.553, 24.966]) / 255 for image in (TRUTH, NOISY))
    ssim = structural_similarity(truth, noisy, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    options = MetricsConfig(clip=False, border=4, luminance=True, gaussian_ssim=True)
    assert score(TRUTH, NOISY, "YXC", options) == pytest.approx((-10 * np.log10(np.mean((truth - noisy) ** 2)), ssim))


def test_a_truth_outside_the_data_range_is_not_scored():
    with pytest.raises(ValueError, match="metrics.data_range"):
        score(255 * TRUTH, 255 * NOISY, "YXC", MetricsConfig())


def test_an_image_too_small_for_ssim_keeps_its_psnr():
    assert score(TRUTH[:2], NOISY[:2], "YXC", MetricsConfig()) == (pytest.approx(psnr(TRUTH[:2], NOISY[:2])), None)


def test_a_baseline_is_scikit_images_own_result(tmp_path):
    np.save(tmp_path / "clean.npy", TRUTH)
    np.save(tmp_path / "noisy.npy", NOISY)
    data = "data=paired", f"data.path={tmp_path / 'noisy.npy'}", f"data.truth={tmp_path / 'clean.npy'}"
    options = "baselines=[tv]", "baseline_options.tv.weight=0.2", "metrics.border=3"
    _, row = run(tmp_path / "out", *QUICK, *data, *options)
    expected = restoration.denoise_tv_chambolle(NOISY, weight=0.2, channel_axis=-1)
    assert row["method"] == "skimage_tv"
    assert float(row["psnr"]) == pytest.approx(psnr(TRUTH[3:-3, 3:-3], expected[3:-3, 3:-3]), abs=1e-3)
    assert summary(tmp_path / "out")["metrics"]["border"] == 3


def test_a_perfect_result_leaves_valid_json(tmp_path):
    np.save(tmp_path / "flat.npy", np.full((8, 8), 0.5))
    data = "data=folder", f"data.path={tmp_path / 'flat.npy'}", "degradation=none"
    run(tmp_path / "out", "prior=tv", "prior.weight=0", *data)
    assert summary(tmp_path / "out")["methods"]["recon"]["psnr"] == "inf"


def test_seconds_leave_out_kernels_compiled_late_in_the_solve(tmp_path, monkeypatch):
    """The clock is simulated: it moves by one second in each call of the prior, and by 1000 in a compilation."""
    now, calls, subtract = [0.0], [], AdaptiveFrame.subtract_lost

    def compiling(self, *arguments, **options):
        if not calls:
            with global_compiler_lock:
                now[0] += 1000
        calls.append(arguments)
        now[0] += 1
        return subtract(self, *arguments, **options)

    monkeypatch.setattr(AdaptiveFrame, "subtract_lost", compiling)
    monkeypatch.setattr("recon.app.run.methods.attempts.time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr("numba.core.event.timer", lambda: now[0])
    (row,) = run(tmp_path / "out", "data.crop=32", "output.gallery=0")
    assert float(row["seconds"]) == len(calls) > 0
