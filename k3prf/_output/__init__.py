"""Summaries, plots and files, made from plain values."""
