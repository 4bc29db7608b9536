"""Tiles, halos, passes and memory."""
