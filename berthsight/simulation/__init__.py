"""A chaser, its thrusters and controllers, and the closed loop through pixels."""
