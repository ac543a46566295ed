"""From a model's processes to the drift and noise of a state."""
