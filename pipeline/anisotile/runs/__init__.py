"""Takes a list of images to their outputs. `driver.py` is the place to start."""
