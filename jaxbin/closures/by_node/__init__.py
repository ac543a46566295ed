"""The theory on `Links`, which follows every node, and under "pa" every linked pair."""
