"""The code that the writers of all formats share."""
