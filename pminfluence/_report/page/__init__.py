"""The report as one HTML page, which can be explored."""
