"""Where a server's pipelines run: in its own process, or on worker processes."""
