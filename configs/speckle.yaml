# For radar, ultrasound and OCT. Set noise.scale to amplitude or db unless the values are intensities.
method: trained
noise:
  model: speckle
  correlation: auto
  uneven: auto
  profile: auto
