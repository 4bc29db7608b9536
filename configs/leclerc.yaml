# Strong classic Perona-Malik diffusion, which keeps only high-contrast edges and flattens the rest.
method: {name: perona-malik, stencil: links}
conductance:
  function: leclerc
  sigma: {range: 0.2}
schedule: {iterations: 50}
