"""Opening a file, a folder or a stack as an image, whatever its format."""
