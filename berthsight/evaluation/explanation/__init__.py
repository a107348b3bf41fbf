"""Why a frame was refused, and what to try."""
