"""The likelihood of a path of the exact process, in which every move is known."""
