# For long jobs: like denoise, but about twice as fast. It keeps a little less detail.
method:
  name: trained
  weights: fast-2
noise:
  model: auto
  correlation: auto
  uneven: auto
  profile: auto
image:
  channels: auto
