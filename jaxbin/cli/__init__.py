"""The jaxbin command."""
