"""Berthsight: pose, spin and berthing corrections from one camera and a CAD model."""
