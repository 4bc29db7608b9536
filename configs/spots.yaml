# For finding faint spots, such as single molecules: denoise with weights that expect them.
# More clumps of noise stay as faint spots too, so set a spot finder's threshold on a control with none.
method:
  name: trained
  weights: spots-2
noise:
  model: auto
  correlation: auto
  uneven: auto
  profile: auto
image:
  channels: auto
