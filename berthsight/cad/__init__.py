"""Reading CAD files and target files into a target."""
