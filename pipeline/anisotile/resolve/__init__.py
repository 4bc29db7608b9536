"""Samples the image and turns every `auto` into a number."""
