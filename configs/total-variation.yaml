# For objects of even brightness with sharp borders, such as materials in CT. Gradual slopes turn into steps.
method: total-variation
