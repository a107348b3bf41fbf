"""The region network: proposals, and evidence on any pose."""
