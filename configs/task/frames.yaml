name: frames
# One PSF for each frame. Simulated data default to motion blur in three directions.
psf: null
