"""Pages and overlays."""
