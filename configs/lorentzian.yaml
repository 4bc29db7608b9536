# Strong classic Perona-Malik that favours wide regions over small ones: a cartoon of the image.
# K is √2 σ, for a σ of 0.2 of the range.
method: {name: perona-malik, stencil: links}
conductance:
  function: lorentzian
  k: {range: 0.282842712474619}
schedule: {iterations: 50}
