"""The ROS 2 node. Only `node`, `inputs` and `messages` need ROS."""
