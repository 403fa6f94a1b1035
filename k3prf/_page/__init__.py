"""The report: one HTML page for a round of forecasts."""
