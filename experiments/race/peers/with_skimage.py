"""scikit-image. Only its Chambolle denoiser minimises one of these objectives, and it has no step to tune."""

from skimage.restoration import denoise_tv_chambolle

from experiments.race.cases import Array, Case
from experiments.race.entry import Algorithm, Run, Steps, Watch


def algorithms(case: Case) -> list[Algorithm]:
    return [Algorithm("denoise_tv_chambolle", _chambolle, {}, watchable=False)] if case.psf is None else []


def _chambolle(case: Case, steps: Steps, device: str) -> Run:
    channels = 0 if case.y.ndim > len(case.space) else None

    def run(iterations: int, watch: Watch | None) -> Array:
        return denoise_tv_chambolle(case.y, case.tv, eps=0, max_num_iter=iterations, channel_axis=channels)

    return run
