# Classic tensor diffusion, with nothing pretrained. You can set its edge threshold (K) and number of steps.
method: tensor
noise:
  model: auto
