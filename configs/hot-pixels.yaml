# For hot and dead pixels of any brightness, and cosmic rays: replaces single outlying pixels, then denoises.
stages:
  - method: despike
  - method: trained
noise:
  model: auto
  correlation: auto
  uneven: auto
  profile: auto
image:
  channels: auto
