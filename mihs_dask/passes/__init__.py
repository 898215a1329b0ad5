"""What a pass adds up, and the forms of a problem as passes."""
