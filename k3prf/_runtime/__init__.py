"""Argument checks, memory limits and workers. Nothing here knows the filter."""
