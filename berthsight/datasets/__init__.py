"""Reading images, videos, labels and camera files."""
