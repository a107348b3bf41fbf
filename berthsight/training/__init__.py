"""From a CAD file to a target model."""
