"""Runs a job."""
