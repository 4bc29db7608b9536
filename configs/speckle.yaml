# For radar, ultrasound and OCT. If the values are not intensities, add --set noise.scale=amplitude, or db.
method: trained
noise:
  model: speckle
  correlation: auto
  uneven: auto
  profile: auto
