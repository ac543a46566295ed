"""Every closure beside the exact process: what `jaxbin compare` reports."""
