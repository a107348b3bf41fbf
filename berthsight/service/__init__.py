"""The gRPC server, its streams and recordings, and the Python client."""
