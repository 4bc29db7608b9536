# The default: measures the noise of each channel and removes it, keeping edges and lines.
# Raise or lower schedule.strength (--strength) for more or less smoothing.
method: tensor
noise:
  model: auto
