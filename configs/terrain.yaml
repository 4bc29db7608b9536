# For elevation models: removes noise from slopes without turning them into terraces, and keeps cliffs.
method: {name: tensor, detrend: 5}
conductance:
  k: {noise: 0.11}
schedule:
  iterations: 32
