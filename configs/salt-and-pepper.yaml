# For dead and saturated pixels, which diffusion alone keeps as edges: a median, then denoising.
stages:
  - method: {name: median, size: 3, only: extremes}
    schedule: {iterations: 2}
  - method: tensor
