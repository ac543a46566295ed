"""The exact process. It uses the same tables of rates as the theory, but none of its equations."""
