"""Models whose cases are one normal or Student-t draw: series, processes and spatial fields."""
