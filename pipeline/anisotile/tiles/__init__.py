"""The passes and other phases of one image, tile by tile, and the checksums of what they read and store."""
