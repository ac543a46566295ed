"""The general event loop: real sums of weights, any rates, and a calendar of dated events."""
