"""A module for each format, which `registry` names."""
