# Strong classic Perona-Malik that keeps only high-contrast edges and flattens the rest.
# K is √2 σ, for a σ of 0.2 of the range.
method: {name: perona-malik, stencil: links}
conductance:
  function: leclerc
  k: {range: 0.282842712474619}
schedule: {iterations: 50}
