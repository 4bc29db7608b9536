# Strong classic Perona-Malik diffusion, which keeps wide regions and removes small ones, as in a cartoon.
method: {name: perona-malik, stencil: links}
conductance:
  function: lorentzian
  sigma: {range: 0.2}
schedule: {iterations: 50}
