"""The formats of microscopes and their programs, read through the libraries of the `microscopy` extra."""
