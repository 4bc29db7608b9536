# For objects that are flat with sharp borders, such as materials in CT. Ramps turn into steps.
method: total-variation
