"""Tables, formulas, censoring, restrictions and the bundled data sets."""
