# The default: measures the noise of each channel and removes it, keeping edges, lines and texture.
# Raise or lower schedule.strength (--strength) for more or less smoothing.
method: trained
noise:
  model: auto
  correlation: auto
  uneven: auto
  profile: auto
image:
  channels: auto
