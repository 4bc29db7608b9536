# Smoothing that slows at edges but never sharpens them, so gradual slopes do not turn into steps.
method: {name: perona-malik, stencil: links}
conductance:
  function: charbonnier
  k: {range: 0.09}
schedule: {iterations: 40, dt: 0.15}
