"""The rig: what each sensor is, where it sits, and the checks on its readings."""
