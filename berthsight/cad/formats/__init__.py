"""CAD files of each format, read into placed and coloured pieces. `reader.read_cad` is the way in."""
