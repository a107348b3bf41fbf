"""The closed loop through pixels."""
