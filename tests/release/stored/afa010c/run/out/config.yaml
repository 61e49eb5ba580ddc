task:
  name: deblur
  psf:
  - - 0
    - 1
    - 0
  - - 1
    - 4
    - 1
  - - 0
    - 1
    - 0
  boundary: unknown
  missing: 0.7
  mask: null
  factor: 2
  grid:
  - 2
  - 2
  operator: null
  spacing: null
  noise: null
  sigma: null
  gain: null
  background: null
  bounds: null
data:
  kind: paired
  path: FOLDER/noisy
  truth: FOLDER/clean
  images: null
  limit: null
  crop: null
  grey: false
  name: null
  options: null
  transform: null
  download: false
degradation:
  noise: gaussian
  sigma: null
  peak: 200.0
  background: 0.0
  fraction: 0.2
  stream: image
prior:
  name: auto
  weight: null
  strength: 1.0
  object: null
solver:
  tol: 0.001
  max_iter: null
  method: null
  reference: null
  schedule: null
  executor: null
  geometry: null
  subspace: null
  workers: null
  max_lag: null
  max_idle: null
  seed: null
  relaxation: null
  primal_step: null
  dual_step: null
  balance: null
  relative_error: null
  fuse: null
  checkpoint: true
  checkpoint_every: 1
metrics:
  data_range: 1.0
  clip: true
  border: 0
  luminance: false
  gaussian_ssim: false
output:
  format: npy
  gallery: 0
baselines: []
baseline_options: null
seed: 0
device: cpu
dtype: float32
