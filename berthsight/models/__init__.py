"""The trained target model and its file format."""
