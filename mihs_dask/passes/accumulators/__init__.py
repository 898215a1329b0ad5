"""What a pass adds up. Each task folds blocks into an accumulator of its own."""
