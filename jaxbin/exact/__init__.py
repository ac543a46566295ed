"""The exact process as a closure: the mean of simulated runs, and its unbiased derivatives."""
