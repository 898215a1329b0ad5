"""What the passes of a fit with absorbed effects add up."""
