"""Stubs generated from protos/berthsight/v1 by `make stubs`."""
