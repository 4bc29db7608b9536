"""Tiles, halos, passes and memory, from descriptions alone: nothing here touches a pixel or a file."""
