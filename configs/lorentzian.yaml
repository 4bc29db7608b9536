# Strong classic Perona-Malik that favours wide regions over small ones: a cartoon of the image.
method: {name: perona-malik, stencil: links}
conductance:
  function: lorentzian
  sigma: {range: 0.2}
schedule: {iterations: 50}
