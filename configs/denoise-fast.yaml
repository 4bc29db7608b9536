# For long jobs: denoise with smaller weights, which are two to three times as fast and keep a little less detail.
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
