"""The pipeline: from the arguments and the opened inputs to a `Fit`."""
