"""Bytes, text, cells, numbers and dates: what the readers of networks and of fits share."""
