"""What is known of a fit beyond its coefficients."""
