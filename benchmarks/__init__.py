"""jaxbin beside its peers. Run `make bench`."""
