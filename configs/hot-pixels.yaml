# For hot and dead pixels of any height, and cosmic rays: replaces lone outliers, then denoises.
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
