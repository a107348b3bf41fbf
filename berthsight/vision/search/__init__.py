"""The edge search: saliency, templates and the coarse-to-fine cascade."""
