name: denoise
