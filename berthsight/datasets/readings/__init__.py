"""Reading what the sensors beside a camera took, from files and from ROS messages."""
