# Like speckle, but by classic tensor diffusion, with nothing pretrained.
# If the values are not intensities, add --set noise.scale=amplitude, or db.
method: {name: tensor, presmooth: 0.7}
noise:
  model: speckle
