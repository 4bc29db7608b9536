# For stripes, streaks, curtains and dead lines: finds and removes them, then denoises.
stages:
  - method: destripe
  - method: trained
noise:
  model: auto
  correlation: auto
  uneven: auto
  profile: auto
image:
  channels: auto
