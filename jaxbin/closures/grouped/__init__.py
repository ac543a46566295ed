"""The theory on `Groups`, which keeps a table of the links between each pair of classes."""
