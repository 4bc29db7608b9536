"""Removal of stripes that run down the columns of a plane. Those along its rows are removed from its transpose."""
