"""The exact process. It shares no code with the theory, which is what makes it a check."""
