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
  blind: null
  holes: null
  mask: null
  missing: 0.7
  factor: 2
  grid:
  - 2
  - 2
  operator: null
  shape: null
  problem: null
  noise: null
  sigma: null
  gain: null
  background: null
  variance: null
  complex: null
  prepare_psf: null
  psf_size: null
  saturation: null
  light: null
  bounds: null
  spacing: null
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
  stream: image
  sigma: null
  peak: 200.0
  background: 0.0
  fraction: 0.2
  read_noise: 1.5
  quality: 92.0
  offset: 20.0
  mean: 0.1
  looks: 1.0
  level: 0.05
  jpeg_quality: 20.0
prior:
  object: null
  name: auto
  weight: null
  strength: 1.0
solver:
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
  tol: null
  max_iter: null
metrics:
  data_range: 1.0
  clip: true
  border: 0
  shift: 0
  luminance: false
  gaussian_ssim: false
  custom: null
output:
  format: npy
  gallery: 0
methods: null
baselines: []
baseline_options: null
track: []
seed: 0
device: cpu
dtype: float32
edition: 3
