# Cleans noisy outlines by smoothing along them, as for membranes in electron micrographs.
method: edge-enhancing
noise:
  model: auto
