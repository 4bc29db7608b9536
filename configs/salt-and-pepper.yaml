# For scattered black and white pixels, which denoising alone would keep: a median filter, then denoising.
stages:
  - method: {name: median, size: 3, only: extremes}
    schedule: {iterations: 2}
  - method: tensor
